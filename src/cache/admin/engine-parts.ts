import type { Cleaners } from '../cleaning/cleaners.js';
import type { EngineContext } from '../core/context.js';
import type { Fetcher } from '../fill/fetcher.js';
import type { MappingLoader } from '../space/mapping-loader.js';
import type { Volume } from '../volume/volume.js';
import type { WriteTargets } from '../write/staged-write.js';

/** The engine's components. Only the engine itself and the operator's tasks are handed them all. */
export interface EngineParts extends WriteTargets {
  readonly context: EngineContext;
  readonly volumes: readonly Volume[];
  readonly mappingLoader: MappingLoader;
  readonly fetcher: Fetcher;
  readonly cleaners: Cleaners;
}
