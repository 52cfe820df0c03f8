import { panicIfBug } from '../../base/assert.js';
import { Mutex } from '../../base/async/mutex.js';
import { codeOf, IoError, messageOf, UserError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { GIB, MIB, SECTOR_BYTES } from '../../base/units.js';
import { Command, CommandFlag, ExportFlag } from '../../protocols/nbd/protocol.js';
import type { Wire } from '../../protocols/nbd/wire.js';
import { failedDevice } from '../failed-device.js';
import { withSmallSectors } from '../large-sector-device.js';
import { rangeError } from '../request-range.js';
import type { Revalidator } from '../revalidator.js';
import type { ClientRequest, NbdClient } from './client.js';
import { type ExportInfo, negotiate } from './negotiate.js';
import { type ConnectionTimeouts, Reconnector } from './reconnector.js';
import { type Extent, UnflushedWrites } from './unflushed-writes.js';
import { type NbdAddress, parseNbdUri } from './uri.js';

/** A request that brings the server down must not be sent for ever. */
const MOST_SENDS = 3;
/** Flushing unasked, after this long or this many writes, bounds the list of unflushed writes, and what a lost connection can cost. */
const FLUSH_AFTER_MS = 5000;
const FLUSH_AFTER_WRITES = 8192;

export interface NbdDeviceOptions extends Partial<ConnectionTimeouts> {
  readonly readOnly?: boolean;
  readonly revalidator?: Revalidator;
}

export interface ExportTraits {
  /** The export's own. Requests need only be aligned to 512 bytes. */
  readonly sectorBytes: number;
  readonly preferredBlockBytes: number;
  /** Whether the server now offers FLUSH or FUA. */
  canSync(): boolean;
  readonly canTrim: boolean;
  readonly description?: string;
}

const DEFAULT_TIMES: ConnectionTimeouts = { timeoutMs: 60_000, connectMs: 10_000 };

/** Opens an export of another NBD server. Rejects with a `UserError`. */
export async function connectNbdDevice(
  uri: string,
  options: NbdDeviceOptions = {},
): Promise<BlockDevice & { readonly info: ExportTraits }> {
  const address = parseNbdUri(uri);
  const settings = { ...DEFAULT_TIMES, ...options };
  const first = await negotiate(address, settings.connectMs).catch((error) => {
    throw new UserError(
      `Cannot connect to ${uri}: ${messageOf(error)}`,
      'Check the server and the name of the export.',
    );
  });
  const device = new NbdDevice(uri, address, settings, first);
  if (first.info.flags & ExportFlag.READ_ONLY && !settings.readOnly) {
    await device.close();
    throw new UserError(`${uri} is read-only.`, 'Export it for writing, or give the volume `read_only = true`.');
  }
  const canTrim = (first.info.flags & ExportFlag.TRIM) !== 0;
  const info = {
    sectorBytes: device.sectorBytes,
    preferredBlockBytes: first.info.preferredBlockBytes,
    canSync: (): boolean => device.canSync,
    canTrim,
    description: first.info.description,
  };
  return Object.assign(withSmallSectors(device, device.sectorBytes), { info });
}

/**
 * A server that went away may have lost what it acknowledged but had not flushed. As in Linux, the next flush fails,
 * with those concurrent with it, and then the loss is the caller's to remember. Until then a read of it fails too.
 */
class NbdDevice implements BlockDevice {
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  private readonly writes = new UnflushedWrites();
  private readonly reconnector: Reconnector;
  /** Flushes go one at a time, or one could succeed because the server told its failure to another. */
  private readonly flushing = new Mutex();
  private flushTimer?: NodeJS.Timeout;
  /** The latest failure that a caller's flush was given. */
  private reported?: unknown;
  /** Until then the server may hold unflushed writes of an earlier daemon, which are on no list. */
  private hasFlushed = false;

  constructor(
    private readonly uri: string,
    address: NbdAddress,
    private readonly settings: NbdDeviceOptions & ConnectionTimeouts,
    first: { wire: Wire; info: ExportInfo },
  ) {
    this.sectorBytes = Math.max(SECTOR_BYTES, first.info.smallestBlockBytes);
    this.sizeBytes = this.wholeSectors(first.info.sizeBytes);
    const ended = (reason: string): void => {
      this.writes.loseUnflushed();
      settings.revalidator?.noteDisconnect(reason);
    };
    this.reconnector = new Reconnector(
      address,
      settings,
      { ended, revalidate: (client) => this.revalidate(client) },
      first,
    );
  }

  get canSync(): boolean {
    return (this.reconnector.info.flags & (ExportFlag.FLUSH | ExportFlag.FUA)) !== 0;
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    const request = { command: Command.READ, offsetBytes, lengthBytes: into.length, payload: into };
    await this.perform(request);
    // A read-modify-write must fail here too: it would write the old data back, and that would count as rewriting the lost range.
    this.refuseIfLost(request);
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.perform({ command: Command.WRITE, offsetBytes, lengthBytes: data.length, payload: data });
  }

  async writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    if ((await this.connected()).info.flags & ExportFlag.WRITE_ZEROES) {
      // As on a local volume, zeroes keep their space, so that a later write there cannot find the disk full.
      return this.perform({ command: Command.WRITE_ZEROES, flags: CommandFlag.NO_HOLE, offsetBytes, lengthBytes });
    }
    const zeroes = new Uint8Array(Math.min(lengthBytes, MIB));
    for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += zeroes.length) {
      await this.write(offsetBytes + doneBytes, zeroes.subarray(0, lengthBytes - doneBytes));
    }
  }

  async trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    if ((await this.connected()).info.flags & ExportFlag.TRIM) {
      await this.perform({ command: Command.TRIM, offsetBytes, lengthBytes }).catch((error) => {
        // A server may offer TRIM before it knows that its disk has none.
        if (codeOf(error) !== 'ENOTSUP') throw error;
      });
    }
  }

  flush(): Promise<void> {
    const { reported } = this;
    return this.flushing.run(async () => {
      if (this.reported !== reported) throw this.reported;
      try {
        await this.flushNow();
        this.refuseIfLost();
      } catch (error) {
        this.reported = error;
        this.writes.forgetLost();
        throw error;
      }
    });
  }

  close(): Promise<void> {
    clearTimeout(this.flushTimer);
    return this.reconnector.close();
  }

  /** What a lost connection may have taken with it stays on the list of lost writes, however the flush ends. */
  private flushNow(): Promise<void> {
    return this.resending(this.hasFlushed ? MOST_SENDS : 1, async () => {
      const client = await this.connected();
      const markFlushed = this.writes.beginFlush();
      if (client.info.flags & ExportFlag.FLUSH) {
        await this.send(client, { command: Command.FLUSH, offsetBytes: 0, lengthBytes: 0 }).catch((error) => {
          this.writes.loseUnflushed();
          throw error;
        });
      }
      markFlushed();
      this.hasFlushed = true;
    });
  }

  private async perform(request: ClientRequest): Promise<void> {
    const { command, offsetBytes, lengthBytes } = request;
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) throw error;
    if (command !== Command.READ && this.settings.readOnly) throw this.failure('EROFS', 'it is open for reading only');
    await this.resending(MOST_SENDS, async () => this.sendInPieces(await this.connected(), request));
  }

  /** A server that restarts has failed nothing. */
  private async resending(mostSends: number, send: () => Promise<void>): Promise<void> {
    for (let sends = 1; ; sends++) {
      try {
        return await send();
      } catch (error) {
        if (codeOf(error) !== 'ECONNRESET' || sends === mostSends) throw error;
      }
    }
  }

  private async sendInPieces(client: NbdClient, request: ClientRequest): Promise<void> {
    const { command, offsetBytes, lengthBytes, payload } = request;
    const largestBytes = payload ? this.wholeSectors(client.info.largestPayloadBytes) : GIB;
    for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += largestBytes) {
      const pieceBytes = Math.min(lengthBytes - doneBytes, largestBytes);
      const part = payload?.subarray(doneBytes, doneBytes + pieceBytes);
      const piece = { ...request, offsetBytes: offsetBytes + doneBytes, lengthBytes: pieceBytes, payload: part };
      await (command === Command.READ ? this.send(client, piece) : this.change(client, piece));
    }
  }

  private async change(client: NbdClient, request: ClientRequest): Promise<void> {
    if (this.reconnector.overlapsAbandonedWrite(request))
      await this.withUriInError(this.reconnector.waitForAbandonedWrites(request));
    const { flags } = client.info;
    // A server that cannot flush either has no cache or needs FUA to get past it.
    if (!(flags & ExportFlag.FLUSH)) {
      const fua = flags & ExportFlag.FUA ? CommandFlag.FUA : 0;
      return this.send(client, { ...request, flags: (request.flags ?? 0) | fua });
    }
    const record = this.writes.beginWrite(request);
    await this.send(client, request);
    if (!record()) throw this.failure(client.hasEnded ? 'ECONNRESET' : 'EIO', 'the server may have lost the write');
    this.flushLater();
  }

  private flushLater(): void {
    // `writes` remembers a failure for the next flush that somebody waits for.
    const flush = (): unknown => this.flushing.run(() => this.flushNow()).catch(panicIfBug);
    if (this.writes.unflushedCount % FLUSH_AFTER_WRITES === 0) flush();
    this.flushTimer ??= setTimeout(() => {
      this.flushTimer = undefined;
      if (this.writes.unflushedCount > 0) flush();
    }, FLUSH_AFTER_MS).unref();
  }

  private send(client: NbdClient, request: ClientRequest): Promise<void> {
    return this.withUriInError(client.send(request));
  }

  private connected(): Promise<NbdClient> {
    return this.withUriInError(this.reconnector.connected());
  }

  private withUriInError<T>(step: Promise<T>): Promise<T> {
    return step.catch((error) => {
      throw this.failure(codeOf(error) ?? 'EIO', messageOf(error));
    });
  }

  private refuseIfLost(range?: Extent): void {
    const lost = this.writes.findLost(range);
    if (lost) throw this.failure('EIO', `unflushed writes may have been lost, one at byte ${lost.offsetBytes}`);
  }

  private async revalidate(client: NbdClient): Promise<void> {
    const { sizeBytes, smallestBlockBytes } = client.info;
    const read = (offsetBytes: number, payload: Uint8Array): Promise<void> =>
      this.sendInPieces(client, { command: Command.READ, offsetBytes, lengthBytes: payload.length, payload });
    const hasLargerSectors = smallestBlockBytes > this.sectorBytes;
    const candidate = { ...failedDevice(sizeBytes, 'it is only being looked at'), read };
    if (!hasLargerSectors) await this.settings.revalidator?.revalidate(withSmallSectors(candidate, this.sectorBytes));
    if (hasLargerSectors || sizeBytes < this.sizeBytes) {
      throw new IoError('EIO', 'the export has shrunk or has larger sectors, so it is not the same disk');
    }
  }

  private wholeSectors(bytes: number): number {
    return bytes - (bytes % this.sectorBytes);
  }

  private failure(code: string, reason: string): IoError {
    return new IoError(code, `${this.uri}: ${reason}`);
  }
}
