import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import type { Tasks } from './tasks.js';
import type { BlockTable } from './tiers/block-table.js';
import type { Loader } from './tiers/loader.js';
import type { RamTier } from './tiers/ram-tier.js';
import type { Residency } from './tiers/residency.js';
import type { Restorer } from './tiers/restorer.js';
import type { SsdTier } from './tiers/ssd-tier.js';
import type { Settings } from './types.js';
import type { VolumeState } from './volume/volume-state.js';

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
  readonly volumes: readonly VolumeState[];
  readonly table: BlockTable;
  readonly ram: RamTier;
  readonly ssd: SsdTier;
  readonly loader: Loader;
  readonly residency: Residency;
  readonly restorer: Restorer;
}

/** The parts that a path names are the only ones that it can touch. */
export type Uses<Name extends keyof Parts> = Readonly<Pick<Parts, Name>>;
