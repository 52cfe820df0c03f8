import type { Clock } from '../../base/async/clock.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { IoError, messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { Meter, type Transfer } from '../core/meter.js';
import type { CostEstimate } from './costs.js';

export interface HomeEvents {
  synced(): void;
  lostWrites(): void;
}

/** A volume's own device, and which of the clients' writes to it are durable. */
export class Home {
  readonly meter: Meter;
  /** Counts finished client writes. It starts at one, for whatever a killed daemon left unsynced. */
  writtenMark = 1;
  syncedMark = 0;
  syncFailures = 0;
  /** Set for good when a failed sync may have lost a write that only the volume had. */
  lostWrites: IoError | undefined;
  lastError: { message: string; atMs: number } | undefined;
  lastClientIoMs = Number.NEGATIVE_INFINITY;

  private clientWritesInFlight = 0;
  private rewriting: Promise<void> | undefined;
  private syncsStarted = 0;
  private syncsFinished = 0;
  /** One at a time, so that the one failure that the kernel reports reaches all whom it concerns. */
  private readonly syncing = new SingleFlight(() => this.syncDevice());

  constructor(
    private readonly device: BlockDevice,
    private readonly clock: Clock,
    private readonly costs: CostEstimate,
    private readonly events: HomeEvents,
  ) {
    this.meter = new Meter(clock);
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    this.costs.noteRead(
      into.length,
      await this.measure('read', into.length, () => this.device.read(offsetBytes, into)),
    );
  }

  /** A read in disk order, which says nothing of what a miss costs. */
  async inspect(offsetBytes: number, into: Uint8Array): Promise<void> {
    await this.measure('read', into.length, () => this.device.read(offsetBytes, into));
  }

  /** For data that the cache still holds. */
  async writeCopy(offsetBytes: number, data: Uint8Array): Promise<void> {
    this.costs.noteWrite(
      data.length,
      await this.measure('write', data.length, () => this.device.write(offsetBytes, data)),
    );
  }

  /** While clean blocks are being written again, they must not land on what a client writes. `rewriting` never rejects. */
  async holdClientWrites(rewriting: Promise<void>): Promise<void> {
    this.rewriting = rewriting;
    await rewriting;
    this.rewriting = undefined;
  }

  /** For a client's data, or for zeros if there is none. */
  writeThrough(offsetBytes: number, lengthBytes: number, data: Uint8Array | undefined): Promise<void> {
    return this.change(() =>
      data
        ? this.writeCopy(offsetBytes, data)
        : this.measure('write', lengthBytes, () => this.device.writeZeroes(offsetBytes, lengthBytes)),
    );
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.change(() => this.measure('write', 0, () => this.device.trim(offsetBytes, lengthBytes)));
  }

  private async change(send: () => Promise<unknown>): Promise<void> {
    if (this.rewriting) await this.rewriting;
    this.clientWritesInFlight++;
    try {
      await send();
    } finally {
      // Even a failed write may have changed the volume.
      this.clientWritesInFlight--;
      this.writtenMark++;
      this.lastClientIoMs = this.clock.nowMs();
    }
  }

  async sync(): Promise<void> {
    const wanted = this.syncsStarted + 1;
    while (this.syncsFinished < wanted) await this.syncing.run();
  }

  get hasUnsyncedWrites(): boolean {
    return this.syncedMark < this.writtenMark;
  }

  async syncClientWrites(): Promise<void> {
    const wanted = this.writtenMark;
    while (!this.lostWrites && this.syncedMark < wanted) await this.syncing.run();
    if (this.lostWrites) throw this.lostWrites;
  }

  private async syncDevice(): Promise<void> {
    const number = ++this.syncsStarted;
    const mark = this.writtenMark;
    try {
      await this.measure('flush', 0, () => this.device.flush());
    } catch (error) {
      this.syncFailures++;
      if (!this.lostWrites && (this.hasUnsyncedWrites || this.clientWritesInFlight > 0)) {
        this.lostWrites = new IoError('EIO', `a failed sync may have lost writes: ${messageOf(error)}`);
        this.events.lostWrites();
      }
      throw error;
    }
    this.syncsFinished = number;
    if (this.lostWrites) return;
    this.syncedMark = mark;
    this.events.synced();
  }

  private async measure(transfer: Transfer, lengthBytes: number, operation: () => Promise<void>): Promise<number> {
    this.meter.begin();
    try {
      await operation();
    } catch (error) {
      this.meter.end(transfer, lengthBytes, true);
      this.lastError = { message: `${transfer} failed: ${messageOf(error)}`, atMs: this.clock.nowMs() };
      throw error;
    }
    return this.meter.end(transfer, lengthBytes, false);
  }
}
