// Mounts the NBD export at 127.0.0.1:PORT over FILE, and then creates FILE.ready. nbdfuse would do, but it keeps at most
// ten requests in flight: hits would queue behind misses, and the disk would have little to reorder.

import { execFileSync } from 'node:child_process';
import { openSync, read, writeFileSync, writevSync } from 'node:fs';
import { promisify } from 'node:util';
import { KIB, MIB } from '../../src/base/units.js';
import { type ClientRequest, NbdClient } from '../../src/devices/nbd/client.js';
import { negotiate } from '../../src/devices/nbd/negotiate.js';
import { Command } from '../../src/protocols/nbd/protocol.js';

/** qemu-nbd serves 16 requests at a time on each. */
const CONNECTIONS = 8;
/** After this a stuck guest gives I/O errors, so that everything can still be unmounted. */
const PATIENCE_MS = 120_000;

// The numbers and offsets are those of <linux/fuse.h>, at version 7.31.
const Opcode = { GETATTR: 3, OPEN: 14, READ: 15, WRITE: 16, RELEASE: 18, FSYNC: 20, INIT: 26 } as const;
const UNANSWERED = new Set([2, 36, 42]);
const [ASYNC_READ, BIG_WRITES, ASYNC_DIO, MAX_PAGES] = [1 << 0, 1 << 5, 1 << 15, 1 << 22];
const [HEADER_BYTES, WRITE_HEADER_BYTES] = [40, 40];
const [EIO, ENOSYS] = [5, 38];

const [port, exportName, file] = process.argv.slice(2);

async function connect(): Promise<{ client: NbdClient; inFlight: number }> {
  const { wire, info } = await negotiate(
    { endpoint: { host: '127.0.0.1', port: Number(port) }, exportName },
    PATIENCE_MS,
  );
  return { client: new NbdClient(wire, info, PATIENCE_MS, console.error), inFlight: 0 };
}

const links = [await connect()];
while (links.length < CONNECTIONS) links.push(await connect());

/** A flush on one connection covers them all, as they share one device. */
async function send(request: ClientRequest): Promise<void> {
  const link =
    links.find(({ inFlight }) => inFlight < 16) ?? links.reduce((a, b) => (a.inFlight <= b.inFlight ? a : b));
  link.inFlight++;
  await link.client.send(request).finally(() => link.inFlight--);
}

/** A zeroed reply, with 32-bit values at some offsets. */
function struct(lengthBytes: number, values: Record<number, number>): Buffer {
  const bytes = Buffer.alloc(lengthBytes);
  for (const [offset, value] of Object.entries(values)) bytes.writeUInt32LE(value, Number(offset));
  return bytes;
}

function attributes(): Buffer {
  const reply = struct(104, { 0: 86_400, 16: 1, 76: 0o100600, 80: 1 });
  reply.writeBigUInt64LE(BigInt(links[0].client.info.sizeBytes), 24);
  return reply;
}

async function transfer(command: number, body: Buffer): Promise<Buffer> {
  const [offsetBytes, lengthBytes] = [Number(body.readBigUInt64LE(8)), body.readUInt32LE(16)];
  const isRead = command === Command.READ;
  const payload = isRead ? Buffer.allocUnsafe(lengthBytes) : body.subarray(WRITE_HEADER_BYTES);
  await send({ command, offsetBytes, lengthBytes, payload });
  return isRead ? payload : struct(8, { 0: lengthBytes });
}

/** Each is done with `body` before it first waits. */
const HANDLERS: Record<number, (body: Buffer) => Promise<Buffer>> = {
  [Opcode.INIT]: async () => {
    const flags = ASYNC_READ | BIG_WRITES | ASYNC_DIO | MAX_PAGES;
    return struct(64, { 0: 7, 4: 31, 12: flags, 16: 1024 | (1024 << 16), 20: MIB, 28: MIB / (4 * KIB) });
  },
  [Opcode.GETATTR]: async () => attributes(),
  [Opcode.OPEN]: async () => Buffer.alloc(16),
  [Opcode.RELEASE]: async () => Buffer.alloc(0),
  [Opcode.READ]: (body) => transfer(Command.READ, body),
  [Opcode.WRITE]: (body) => transfer(Command.WRITE, body),
  [Opcode.FSYNC]: () => send({ command: Command.FLUSH, offsetBytes: 0, lengthBytes: 0 }).then(() => Buffer.alloc(0)),
};

const fuse = openSync('/dev/fuse', 'r+');

function reply(unique: bigint, errno: number, body: Buffer = Buffer.alloc(0)): void {
  const header = Buffer.allocUnsafe(16);
  header.writeUInt32LE(header.length + body.length);
  header.writeInt32LE(-errno, 4);
  header.writeBigUInt64LE(unique, 8);
  writevSync(fuse, [header, body]);
}

const options = 'fd=3,rootmode=100000,user_id=0,group_id=0';
execFileSync('mount', ['--internal-only', '--no-canonicalize', '-t', 'fuse', '-o', options, 'race', file], {
  stdio: ['ignore', 'inherit', 'inherit', fuse],
});
writeFileSync(`${file}.ready`, '');

const message = Buffer.alloc(MIB + 4 * KIB);
const receive = promisify(read);
for (;;) {
  const { bytesRead } = await receive(fuse, message, 0, message.length, null);
  const [opcode, unique] = [message.readUInt32LE(4), message.readBigUInt64LE(8)];
  if (opcode in HANDLERS) {
    HANDLERS[opcode](message.subarray(HEADER_BYTES, bytesRead)).then(
      (body) => reply(unique, 0, body),
      () => reply(unique, EIO),
    );
  } else if (!UNANSWERED.has(opcode)) reply(unique, ENOSYS);
}
