import type { Clock } from '../../base/async/clock.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { MappingStore } from '../../mapping/store.js';
import { SpeedEstimator, type Verb } from './speed-estimator.js';

/** Below these, a device's times say more of caches and of the scheduler than of its health. */
const QUICK_VOLUME_MS = 1;
const QUICK_SSD_MS = 0.2;
const QUICK_STATE_MS = 2;

interface Pending {
  readonly sinceMs: number;
  older: Pending | undefined;
  newer: Pending | undefined;
}

/** What one device owes, oldest first, and how fast it answers. */
export class DeviceRequests {
  readonly pace: SpeedEstimator;
  private oldest: Pending | undefined;
  private newest: Pending | undefined;
  private depth = 0;
  private accountedToMs = 0;

  constructor(
    private readonly clock: Clock,
    quickMs: number,
  ) {
    this.pace = new SpeedEstimator(quickMs);
  }

  get longestWaitMs(): number {
    return this.oldest ? this.clock.nowMs() - this.oldest.sinceMs : 0;
  }

  /** Returns the very promise that it is given, so that nothing changes order. */
  track<T>(answer: Promise<T>, verb: Verb = 'other', offsetBytes = 0, lengthBytes = 0): Promise<T> {
    const request: Pending = { sinceMs: this.clock.nowMs(), older: this.newest, newer: undefined };
    if (this.newest) this.newest.newer = request;
    else [this.oldest, this.accountedToMs] = [request, request.sinceMs];
    this.newest = request;
    const depth = ++this.depth;
    const kind = this.pace.kindOf(verb, offsetBytes, lengthBytes);
    answer.then(
      () => this.pace.note(kind, Math.max(depth, this.depth), this.end(request)),
      () => this.end(request),
    );
    return answer;
  }

  watch(device: BlockDevice): BlockDevice {
    return {
      get sizeBytes(): number {
        return device.sizeBytes;
      },
      read: (offsetBytes, into) => this.track(device.read(offsetBytes, into), 'read', offsetBytes, into.length),
      write: (offsetBytes, data) => this.track(device.write(offsetBytes, data), 'write', offsetBytes, data.length),
      writeZeroes: (offsetBytes, lengthBytes) => this.track(device.writeZeroes(offsetBytes, lengthBytes)),
      trim: (offsetBytes, lengthBytes) => this.track(device.trim(offsetBytes, lengthBytes)),
      flush: () => this.track(device.flush(), 'flush'),
      close: () => this.track(device.close()),
    };
  }

  /** Returns the busy time since the previous request ended. */
  private end({ older, newer }: Pending): number {
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.newest = older;
    this.depth--;
    const fromMs = this.accountedToMs;
    this.accountedToMs = this.clock.nowMs();
    return this.accountedToMs - fromMs;
  }
}

/**
 * Knows since when each device has owed an answer: a disk that hangs gives no error to go by. It lies beneath the
 * engine, so it sees the reads that identify a volume too.
 */
export class PendingRequests {
  readonly ssd: DeviceRequests;
  readonly state: DeviceRequests;
  /** By name. */
  readonly volumes = new Map<string, DeviceRequests>();

  constructor(private readonly clock: Clock) {
    this.ssd = new DeviceRequests(clock, QUICK_SSD_MS);
    this.state = new DeviceRequests(clock, QUICK_STATE_MS);
  }

  track<T>(volume: string, answer: Promise<T>): Promise<T> {
    return this.of(volume).track(answer);
  }

  watch(volume: string, device: BlockDevice): BlockDevice {
    return this.of(volume).watch(device);
  }

  private of(volume: string): DeviceRequests {
    const requests = this.volumes.get(volume) ?? new DeviceRequests(this.clock, QUICK_VOLUME_MS);
    this.volumes.set(volume, requests);
    return requests;
  }

  watchStore(store: MappingStore): MappingStore {
    return {
      segments: store.segments,
      readTail: () => store.readTail(),
      resolveTail: (rewritten, seal) => store.resolveTail(rewritten, seal),
      readSegment: (index) => this.state.track(store.readSegment(index)),
      append: (batch) => {
        const lengthBytes = batch.records.length;
        return this.state.track(store.append(batch), 'write', 0, lengthBytes);
      },
      sync: () => this.state.track(store.sync(), 'flush'),
    };
  }
}
