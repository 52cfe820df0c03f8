import type { Clock } from '../base/async/clock.js';
import type { Log } from '../base/log.js';
import type { Settings } from './core/settings.js';
import type { Tasks } from './core/tasks.js';
import type { RamTier } from './ram/ram-tier.js';
import type { Restorer } from './space/mapping-loader.js';
import type { Residency } from './space/space-manager.js';
import type { Loader } from './space/ssd-reader.js';
import type { SsdTier } from './ssd/ssd-tier.js';
import type { BlockTable } from './table/block-table.js';
import type { Volume } from './volume/volume.js';

/** What the engine's paths are made of. Only its entrance holds them all. */
export interface Parts {
  readonly clock: Clock;
  readonly log: Log;
  readonly tasks: Tasks;
  /** Replaced by a reload. */
  settings: Settings;
  readonly blockBytes: number;
  /** The most that one write or admission takes from the reserve. */
  readonly pieceBlocks: number;
  readonly volumes: readonly Volume[];
  readonly table: BlockTable;
  readonly ram: RamTier;
  readonly ssd: SsdTier;
  readonly loader: Loader;
  readonly residency: Residency;
  readonly restorer: Restorer;
}

/** The parts that a path names are the only ones that it can touch. */
export type Uses<Name extends keyof Parts> = Readonly<Pick<Parts, Name>>;
