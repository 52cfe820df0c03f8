import type { Clock } from '../../base/async/clock.js';
import { IoTimer } from '../../devices/io-timer.js';
import type { MappingStore } from '../../mapping/store.js';

/** Below these, a device's times say more of caches and of the scheduler than of its health. */
const QUICK_VOLUME_MS = 1;
const QUICK_SSD_MS = 0.2;
const QUICK_STATE_MS = 2;

export interface TimedDevice {
  /** How its alarms' names begin. */
  readonly role: 'volume' | 'cache' | 'mapping';
  readonly volume?: string;
  /** How a sentence about it begins. */
  readonly title: string;
  readonly timer: IoTimer;
}

/** A timer for each device of a cache. They exist before the engine does, since a disk can hang while it is opened. */
export class DeviceTimers {
  readonly ssd: IoTimer;
  readonly state: IoTimer;
  private readonly volumes = new Map<string, IoTimer>();

  constructor(private readonly clock: Clock) {
    this.ssd = new IoTimer(clock, QUICK_SSD_MS);
    this.state = new IoTimer(clock, QUICK_STATE_MS);
  }

  volume(name: string): IoTimer {
    const timer = this.volumes.get(name) ?? new IoTimer(this.clock, QUICK_VOLUME_MS);
    this.volumes.set(name, timer);
    return timer;
  }

  devices(): TimedDevice[] {
    return [
      ...[...this.volumes].map(
        ([volume, timer]): TimedDevice => ({ role: 'volume', volume, title: `Volume "${volume}"`, timer }),
      ),
      { role: 'cache', title: 'The SSD', timer: this.ssd },
      { role: 'mapping', title: 'The state disk', timer: this.state },
    ];
  }

  wrapStore(store: MappingStore): MappingStore {
    return {
      segments: store.segments,
      copyBytes: store.copyBytes,
      pageCacheId: store.pageCacheId,
      readState: () => store.readState(),
      readCopy: () => store.readCopy(),
      readTail: () => store.readTail(),
      readSegment: (index) => this.state.track(store.readSegment(index)),
      writeCopy: (offsetBytes, bytes) =>
        this.state.track(store.writeCopy(offsetBytes, bytes), 'write', 0, bytes.length),
      save: (batches, run) => this.state.track(store.save(batches, run), 'flush'),
    };
  }
}
