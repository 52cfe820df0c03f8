import { setTimeout as sleep } from 'node:timers/promises';
import type { BlockDevice } from '../../base/block-device.js';
import { codeOf, IoError, messageOf, UserError } from '../../base/errors.js';
import { GIB, MIB, SECTOR_BYTES } from '../../base/units.js';
import { Command, CommandFlag, ExportFlag } from '../../protocols/nbd/protocol.js';
import type { Wire } from '../../protocols/nbd/wire.js';
import { LargeSectorDevice } from '../large-sector-device.js';
import { rangeError } from '../request-range.js';
import { type ClientRequest, NbdClient } from './client.js';
import { type ExportInfo, negotiate } from './negotiate.js';
import { type NbdAddress, parseNbdUri } from './uri.js';
import { type Extent, overlaps, WriteLedger } from './write-ledger.js';

const RETRY_EVERY_MS = 100;
/** Flushing unasked, after this long or this many writes, bounds the ledger and what a lost connection can cost. */
const FLUSH_AFTER_MS = 5000;
const FLUSH_AFTER_WRITES = 8192;

export interface NbdDeviceOptions {
  readonly readOnly?: boolean;
  /** How long the server may take over one request. */
  readonly timeoutMs?: number;
  /** How long a request waits for a connection. */
  readonly connectMs?: number;
}

const DEFAULTS: Required<NbdDeviceOptions> = { readOnly: false, timeoutMs: 60_000, connectMs: 10_000 };

/** Opens an export of another NBD server. Rejects with a `UserError`. */
export async function connectNbdDevice(uri: string, options: NbdDeviceOptions = {}): Promise<BlockDevice> {
  const address = parseNbdUri(uri);
  const settings = { ...DEFAULTS, ...options };
  const { wire, info } = await negotiate(address, settings.connectMs).catch((error) => {
    throw new UserError(
      `Cannot connect to ${uri}: ${messageOf(error)}`,
      'Check the server and the name of the export.',
    );
  });
  const device = new NbdDevice(uri, address, settings, wire, info);
  if (info.flags & ExportFlag.READ_ONLY && !settings.readOnly) {
    await device.close();
    throw new UserError(`${uri} is read-only.`, 'Export it for writing, or give the volume `read_only = true`.');
  }
  return device.sectorBytes > SECTOR_BYTES ? new LargeSectorDevice(device, device.sectorBytes) : device;
}

/**
 * A server that went away may have lost what it acknowledged but had not flushed. As in Linux, the next flush fails,
 * with those concurrent with it, and then the loss is the caller's to remember. Until then a read of it fails too.
 */
class NbdDevice implements BlockDevice {
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  private readonly ledger = new WriteLedger();
  /** Changes that went unanswered on connections that the server still holds open. */
  private abandoned: { client: NbdClient; changes: Extent[] }[] = [];
  private client: NbdClient;
  private connecting?: Promise<NbdClient>;
  private lastFlush: Promise<unknown> = Promise.resolve();
  private flushTimer?: NodeJS.Timeout;
  /** The latest failure that a caller's flush was given. */
  private reported?: unknown;
  private closed = false;

  constructor(
    private readonly uri: string,
    private readonly address: NbdAddress,
    private readonly settings: Required<NbdDeviceOptions>,
    wire: Wire,
    info: ExportInfo,
  ) {
    this.sectorBytes = Math.max(SECTOR_BYTES, info.smallestBlockBytes);
    this.sizeBytes = this.wholeSectors(info.sizeBytes);
    this.client = this.adopt(wire, info);
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    const request = { command: Command.READ, offsetBytes, lengthBytes: into.length, payload: into };
    try {
      await this.perform(request);
    } catch (error) {
      if (codeOf(error) !== 'ECONNRESET') throw error;
      await this.perform(request);
    }
    // A read-modify-write must fail here too: it would write the old data back, and that would pass for a mend.
    this.refuseIfLost(request);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.perform({ command: Command.WRITE, offsetBytes, lengthBytes: data.length, payload: data });
  }

  async writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    if ((await this.connected()).info.flags & ExportFlag.WRITE_ZEROES) {
      return this.perform({ command: Command.WRITE_ZEROES, offsetBytes, lengthBytes });
    }
    const zeroes = new Uint8Array(Math.min(lengthBytes, MIB));
    for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += zeroes.length) {
      await this.write(offsetBytes + doneBytes, zeroes.subarray(0, lengthBytes - doneBytes));
    }
  }

  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    if ((await this.connected()).info.flags & ExportFlag.TRIM) {
      await this.perform({ command: Command.TRIM, offsetBytes, lengthBytes });
    }
  }

  flush(): Promise<void> {
    const { reported } = this;
    return this.inTurn(async () => {
      if (this.reported !== reported) throw this.reported;
      try {
        await this.flushNow();
        this.refuseIfLost();
      } catch (error) {
        this.reported = error;
        this.ledger.forgetLost();
        throw error;
      }
    });
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.flushTimer);
    await this.connecting?.catch(() => {});
    for (const { client } of [{ client: this.client }, ...this.abandoned]) client.close();
  }

  /** Flushes go one at a time, or one could succeed because the server told its failure to another. */
  private inTurn(flush: () => Promise<void>): Promise<void> {
    const flushed = this.lastFlush.then(flush);
    this.lastFlush = flushed.catch(() => {});
    return flushed;
  }

  private async flushNow(): Promise<void> {
    const client = await this.connected();
    const markFlushed = this.ledger.beginFlush();
    if (client.info.flags & ExportFlag.FLUSH) {
      await this.send(client, { command: Command.FLUSH, offsetBytes: 0, lengthBytes: 0 }).catch((error) => {
        this.ledger.loseUnflushed();
        throw error;
      });
    }
    markFlushed();
  }

  /** Cuts the request into pieces that the server accepts. */
  private async perform(request: ClientRequest): Promise<void> {
    const { command, offsetBytes, lengthBytes, payload } = request;
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) throw error;
    if (command !== Command.READ && this.settings.readOnly) throw this.failure('EROFS', 'it is open for reading only');
    for (let doneBytes = 0; doneBytes < lengthBytes; ) {
      const client = await this.connected();
      const largestBytes = payload ? this.wholeSectors(client.info.largestPayloadBytes) : GIB;
      const pieceBytes = Math.min(lengthBytes - doneBytes, largestBytes);
      const part = payload?.subarray(doneBytes, doneBytes + pieceBytes);
      const piece = { command, offsetBytes: offsetBytes + doneBytes, lengthBytes: pieceBytes, payload: part };
      await (command === Command.READ ? this.send(client, piece) : this.change(client, piece));
      doneBytes += pieceBytes;
    }
  }

  private async change(client: NbdClient, request: ClientRequest): Promise<void> {
    this.abandoned = this.abandoned.filter((old) => !old.client.isClosed);
    if (this.abandoned.some(({ changes }) => changes.some((change) => overlaps(change, request)))) {
      throw this.failure('EIO', 'an unanswered write to the same place could still overtake this one');
    }
    const { flags } = client.info;
    // A server that cannot flush either has no cache or needs FUA to get past it.
    if (!(flags & ExportFlag.FLUSH)) {
      return this.send(client, { ...request, flags: flags & ExportFlag.FUA ? CommandFlag.FUA : 0 });
    }
    if (request.command === Command.TRIM) return this.send(client, request);
    const record = this.ledger.beginWrite(request);
    await this.send(client, request);
    if (!record()) throw this.failure('EIO', 'the server may have lost the write');
    this.flushLater();
  }

  private flushLater(): void {
    // The ledger remembers a failure for the next flush that somebody waits for.
    const flush = (): unknown => this.inTurn(() => this.flushNow()).catch(() => {});
    if (this.ledger.unflushedCount % FLUSH_AFTER_WRITES === 0) flush();
    this.flushTimer ??= setTimeout(() => {
      this.flushTimer = undefined;
      if (this.ledger.unflushedCount > 0) flush();
    }, FLUSH_AFTER_MS).unref();
  }

  private send(client: NbdClient, request: ClientRequest): Promise<void> {
    return client.send(request).catch((error: IoError) => {
      throw this.failure(error.code, error.message);
    });
  }

  private refuseIfLost(range?: Extent): void {
    const lost = this.ledger.findLost(range);
    if (lost) throw this.failure('EIO', `unflushed writes may have been lost, one at byte ${lost.offsetBytes}`);
  }

  private async connected(): Promise<NbdClient> {
    if (this.closed) throw this.failure('EIO', 'it is closed');
    if (!this.client.hasEnded) return this.client;
    this.connecting ??= this.reconnect().finally(() => (this.connecting = undefined));
    return this.connecting;
  }

  private async reconnect(): Promise<NbdClient> {
    const deadlineMs = performance.now() + this.settings.connectMs;
    for (;;) {
      try {
        const { wire, info } = await negotiate(this.address, this.settings.connectMs);
        if (info.sizeBytes >= this.sizeBytes && info.smallestBlockBytes <= this.sectorBytes) {
          this.client = this.adopt(wire, info);
          return this.client;
        }
        wire.socket.destroy();
        throw new Error('the export has shrunk or has larger sectors, so it is not the same disk');
      } catch (error) {
        if (this.closed || performance.now() >= deadlineMs) {
          throw this.failure('EIO', `cannot reconnect: ${messageOf(error)}`);
        }
        await sleep(RETRY_EVERY_MS);
      }
    }
  }

  private adopt(wire: Wire, info: ExportInfo): NbdClient {
    const client = new NbdClient(wire, info, this.settings.timeoutMs, (unanswered) => {
      this.ledger.loseUnflushed();
      const changes = unanswered.filter(({ command }) => command !== Command.READ);
      this.abandoned = [...this.abandoned, { client, changes }].filter((old) => !old.client.isClosed);
    });
    return client;
  }

  private wholeSectors(bytes: number): number {
    return bytes - (bytes % this.sectorBytes);
  }

  private failure(code: string, reason: string): IoError {
    return new IoError(code, `${this.uri}: ${reason}`);
  }
}
