import type { Clock } from '../../base/async/clock.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { asIoError, IoError, messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { IoTimer } from '../../devices/io-timer.js';
import type { IoType } from '../../devices/speed-estimator.js';
import type { CostEstimate } from './costs.js';

export interface BackingEvents {
  synced(): void;
  lostWrites(): void;
}

/** The slow disk behind a volume. It knows which of the clients' writes to it are durable. */
export class BackingDevice {
  /** Counts the client writes that have finished. It starts at one, for whatever a killed daemon left unsynced. */
  writeCount = 1;
  /** What `writeCount` was when the last successful sync began. */
  syncedWriteCount = 0;
  /** Set for good when a failed sync may have lost a write of which the cache has no dirty copy. */
  lostWrites: IoError | undefined;
  lastError: { message: string; atMs: number } | undefined;
  /** When a client last waited for this disk. Background work leaves it time if that was recent. */
  lastClientIoMs = Number.NEGATIVE_INFINITY;

  private clientWritesInFlight = 0;
  private paddingWrites: Promise<void> | undefined;
  private syncFailures = 0;
  /** The kernel reports a failed sync only once, so syncs go one at a time and all who wait share the result. */
  private readonly syncing = new SingleFlight(() => this.syncDevice());

  constructor(
    private readonly device: BlockDevice,
    readonly timer: IoTimer,
    private readonly clock: Clock,
    private readonly costs: CostEstimate,
    private readonly events: BackingEvents,
  ) {}

  get hasUnsyncedWrites(): boolean {
    return this.syncedWriteCount < this.writeCount;
  }

  noteClientIo(nowMs: number): void {
    this.lastClientIoMs = nowMs;
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    const serviceMs = await this.measure('read', offsetBytes, into.length, () => this.device.read(offsetBytes, into));
    this.costs.noteRead(into.length, serviceMs);
  }

  /** For reads that are sorted by offset. They seek less than a miss does, so they stay out of the cost estimate. */
  async readSorted(offsetBytes: number, into: Uint8Array): Promise<void> {
    await this.measure('read', offsetBytes, into.length, () => this.device.read(offsetBytes, into));
  }

  /** For data that the cache still holds, so that a failed sync loses nothing. */
  async writeCopy(offsetBytes: number, data: Uint8Array): Promise<void> {
    const serviceMs = await this.measure('write', offsetBytes, data.length, () => this.device.write(offsetBytes, data));
    this.costs.noteWrite(data.length, serviceMs);
  }

  /** Runs some calls of `writeCopy` and syncs them. Anyone's failed sync meanwhile may have lost them, so it throws. */
  async writeCopiesDurably(write: () => Promise<void>): Promise<void> {
    const { syncFailures } = this;
    await write();
    await this.sync();
    if (this.syncFailures !== syncFailures) throw new IoError('EIO', 'a sync of the volume failed');
  }

  /** Clean blocks that pad a stripe must not land on a client's newer write. `paddingWrites` never rejects. */
  async holdClientWrites(paddingWrites: Promise<void>): Promise<void> {
    this.paddingWrites = paddingWrites;
    await paddingWrites;
    this.paddingWrites = undefined;
  }

  /** Writes a client's data, or zeroes if there is none. */
  writeThrough(offsetBytes: number, lengthBytes: number, data: Uint8Array | undefined): Promise<void> {
    return this.clientWrite(() =>
      data
        ? this.writeCopy(offsetBytes, data)
        : this.measure('zero', offsetBytes, lengthBytes, () => this.device.writeZeroes(offsetBytes, lengthBytes)),
    );
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.clientWrite(() =>
      this.measure('zero', offsetBytes, 0, () => this.device.trim(offsetBytes, lengthBytes)),
    );
  }

  sync(): Promise<void> {
    return this.syncing.runAfresh();
  }

  /** Syncs only if a client has written since the last sync. */
  async syncClientWrites(): Promise<void> {
    const wanted = this.writeCount;
    while (!this.lostWrites && this.syncedWriteCount < wanted) await this.syncing.run();
    if (this.lostWrites) throw this.lostWrites;
  }

  private async clientWrite(send: () => Promise<unknown>): Promise<void> {
    if (this.paddingWrites) await this.paddingWrites;
    this.clientWritesInFlight++;
    try {
      await send();
    } finally {
      // Even a failed write may have changed the disk.
      this.clientWritesInFlight--;
      this.writeCount++;
      this.lastClientIoMs = this.clock.nowMs();
    }
  }

  private async syncDevice(): Promise<void> {
    const { writeCount } = this;
    try {
      await this.measure('flush', 0, 0, () => this.device.flush());
    } catch (error) {
      this.syncFailures++;
      if (!this.lostWrites && (this.hasUnsyncedWrites || this.clientWritesInFlight > 0)) {
        this.lostWrites = new IoError('EIO', `a failed sync may have lost writes: ${messageOf(error)}`);
        this.events.lostWrites();
      }
      throw error;
    }
    if (this.lostWrites) return;
    this.syncedWriteCount = writeCount;
    this.events.synced();
  }

  private async measure(
    type: IoType,
    offsetBytes: number,
    lengthBytes: number,
    operation: () => Promise<void>,
  ): Promise<number> {
    const ticket = this.timer.begin(type, offsetBytes, lengthBytes);
    try {
      await operation();
    } catch (error) {
      this.timer.end(ticket, true);
      this.lastError = {
        message: `${type === 'zero' ? 'write' : type} failed: ${messageOf(error)}`,
        atMs: this.clock.nowMs(),
      };
      throw asIoError(error);
    }
    return this.timer.end(ticket, false);
  }
}
