import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { MemoryDevice } from '../../src/devices/memory-device.js';
import { NbdServer } from '../../src/protocols/nbd/server/server.js';
import { scratchFolder } from './tools.js';

// The numbers here are spelled out from the protocol's document, so that they check the product's own.
export const [READ, WRITE, DISC, FLUSH, TRIM, WRITE_ZEROES] = [0, 1, 2, 3, 4, 6];
export const [EPERM, EIO, EINVAL, ENOSPC] = [1, 5, 22, 28];

export function u32(value) {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

export function optionBytes(option, data = Buffer.alloc(0)) {
  return Buffer.concat([Buffer.from('IHAVEOPT'), u32(option), u32(data.length), data]);
}

export function goData(name) {
  return Buffer.concat([u32(Buffer.byteLength(name)), Buffer.from(name), Buffer.alloc(2)]);
}

export function requestBytes({ command, flags = 0, cookie = 0, offset = 0, length = 0, data = Buffer.alloc(0) }) {
  const header = Buffer.alloc(28);
  header.writeUInt32BE(0x25609513);
  header.writeUInt16BE(flags, 4);
  header.writeUInt16BE(command, 6);
  header.writeBigUInt64BE(BigInt(cookie), 8);
  header.writeBigUInt64BE(BigInt(offset), 16);
  header.writeUInt32BE(length || data.length, 24);
  return Buffer.concat([header, data]);
}

/** A client that sends whatever it is told to, and reads only when asked. */
export class RawClient {
  readonly socket;
  private ended = false;
  private wake = () => {};

  constructor(address) {
    this.socket = connect(address).on('error', () => {});
    this.socket.on('readable', () => this.wake());
    this.socket.on('close', () => {
      this.ended = true;
      this.wake();
    });
    onTestFinished(() => void this.socket.destroy());
  }

  async read(length): Promise<Buffer> {
    const chunks = [];
    for (let missing = length; missing > 0; ) {
      const chunk = this.socket.read(Math.min(missing, this.socket.readableLength) || undefined);
      if (chunk) chunks.push(chunk);
      else if (this.ended) throw new Error('closed');
      else await new Promise<void>((resolve) => (this.wake = resolve));
      missing -= chunk?.length ?? 0;
    }
    return Buffer.concat(chunks);
  }

  /** Resolves, with all that was still to come, when the server closes the connection. */
  async rest() {
    const chunks = [];
    this.socket.removeAllListeners('readable').on('data', (chunk) => chunks.push(chunk));
    if (!this.ended) await new Promise((resolve) => this.socket.resume().on('close', resolve));
    return Buffer.concat(chunks);
  }

  async greet(flags = 3) {
    await this.read(18);
    this.socket.write(u32(flags));
    return this;
  }

  /** Returns the replies, up to the final one. */
  async option(option, data?) {
    this.socket.write(optionBytes(option, data));
    const replies = [];
    do {
      const header = await this.read(20);
      replies.push({ type: header.readUInt32BE(12), data: await this.read(header.readUInt32BE(16)) });
    } while ([2, 3].includes(replies.at(-1).type));
    return replies;
  }

  send(...requests) {
    this.socket.write(Buffer.concat(requests.map(requestBytes)));
  }

  async reply(dataLength = 0) {
    const header = await this.read(16);
    if (header.readUInt32BE() !== 0x67446698) throw new Error('not a reply');
    const error = header.readUInt32BE(4);
    return { error, cookie: header.readBigUInt64BE(8), data: await this.read(error ? 0 : dataLength) };
  }

  call(request) {
    this.send(request);
    return this.reply(request.command === READ ? request.length : 0);
  }
}

/** A memory device that lists its calls. `before` can hold one back or fail it. */
export function watchedDevice(sizeBytes = 64 << 20) {
  const memory = new MemoryDevice(sizeBytes);
  const device = { sizeBytes, memory, calls: [], before: (_name, _offset) => undefined as unknown };
  for (const name of ['read', 'write', 'writeZeroes', 'trim', 'flush', 'close']) {
    device[name] = async (...args) => {
      device.calls.push(name);
      await device.before(name, args[0]);
      await memory[name](...args);
    };
  }
  return device;
}

/** A promise with its `open` function. */
export function gate() {
  const controller = new AbortController();
  return Object.assign(once(controller.signal, 'abort'), { open: () => controller.abort() });
}

/** A server in this process, with the export "data" and the read-only export "frozen" over one watched device. */
export async function startServer({ device = watchedDevice(), path = '', ...options } = {}) {
  const socket = path || join(scratchFolder(), 'nbd.sock');
  const warnings = [];
  const log = { info() {}, error() {}, warn: (fields, message) => warnings.push(`${message}: ${fields.reason}`) };
  const exports = [
    { name: 'data', device, readOnly: false },
    { name: 'frozen', device, readOnly: true },
  ];
  const server = new NbdServer({ exports, log, ...options });
  onTestFinished(() => server.close());
  await server.listenUnix(socket);
  const open = async (name = 'data') => {
    const client = await new RawClient(socket).greet();
    await client.option(7, goData(name));
    return client;
  };
  return { server, device, socket, warnings, open, uri: `nbd+unix:///data?socket=${socket}` };
}
