import type { Cleaners } from '../cleaning/cleaners.js';
import type { EngineContext } from '../core/context.js';
import type { Prefetcher } from '../prefetch/prefetcher.js';
import type { Reader } from '../read/reader.js';
import type { MappingLoader } from '../space/mapping-loader.js';
import type { Volume } from '../volume/volume.js';
import type { WriteTargets } from '../write/staged-write.js';
import type { Writer } from '../write/writer.js';
import type { RequestTracker } from './request-tracker.js';

/** What all volumes' requests are served by. */
export interface ServingParts extends WriteTargets {
  readonly context: EngineContext;
  readonly mappingLoader: MappingLoader;
  readonly prefetcher: Prefetcher;
  readonly reader: Reader;
  readonly cleaners: Cleaners;
}

/** The same, with the parts that one volume has to itself. */
export interface VolumeParts extends ServingParts {
  readonly volume: Volume;
  readonly writer: Writer;
  readonly tracker: RequestTracker;
}
