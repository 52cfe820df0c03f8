import type { Clock } from '../../base/async/clock.js';
import type { Log } from '../../base/log.js';
import type { DeviceTimers } from './device-timers.js';
import type { DisabledComponents } from './disabled-components.js';
import type { Settings } from './settings.js';
import type { Tasks } from './tasks.js';

/** What every part of the engine may use. It holds nothing about any block. */
export interface EngineContext {
  readonly clock: Clock;
  readonly log: Log;
  readonly timers: DeviceTimers;
  readonly tasks: Tasks;
  readonly disabled: DisabledComponents;
  /** A reload replaces them, so read them anew each time. */
  readonly settings: Settings;
  readonly blockBytes: number;
  /** The most blocks that one write to the SSD may take from the reserve of free slots. */
  readonly maxWriteBlocks: number;
}
