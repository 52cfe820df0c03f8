import { UserError } from '../base/errors.js';
import { BLOCKS_PER_VOLUME } from '../base/io/block-key.js';
import { formatSize, KIB, MIB } from '../base/units.js';
import { DEFAULT_SETTINGS, type Settings } from '../cache/core/settings.js';
import { geometryFor } from '../config/geometry.js';
import { type MemoryPlan, planMemory } from '../config/memory-plan.js';
import { BLOCK_SIZES } from '../config/schema.js';
import { arrayModelOf } from '../devices/model/array-profile.js';
import { DEFAULT_HDD, DEFAULT_SSD, type DiskModel } from '../devices/model/disk-model.js';
import { diskModelOf, ioCostsOf, profileOfModel } from '../devices/model/profile.js';
import type { Raid } from '../devices/raid-geometry.js';
import type { Geometry } from '../mapping/store.js';
import type { IoCosts } from '../policies/policy.js';
import { DEFAULT_RAM_POLICY, DEFAULT_SSD_POLICY, SSD_POLICIES } from '../policies/registry.js';
import type { SpooledTrace } from '../trace/spool.js';
import { type Job, NO_CACHE } from './job.js';

const SMALLEST_ENGINE_BYTES = MIB;
const NO_GEOMETRY: Geometry = { blockBytes: 4 * KIB, slots: 0, dataOffsetBytes: 0 };

/** A job with the daemon's defaults filled in. */
export interface Plan {
  readonly geometry: Geometry;
  readonly settings: Settings;
  readonly memory: MemoryPlan;
  readonly memoryPolicy: string;
  /** Of a volume, or of each disk in it if it is an array. */
  readonly volumeModel: DiskModel;
  readonly raid: Raid | undefined;
  readonly cacheModel: DiskModel;
  readonly costs: IoCosts;
}

/** The default block size of a policy-only run and of the buffer pool. */
export const POLICY_ONLY_BLOCK_BYTES = 4 * KIB;

function policyOnlyGeometry(trace: SpooledTrace, { cacheBytes, blockBytes = POLICY_ONLY_BLOCK_BYTES }: Job): Geometry {
  if (cacheBytes < blockBytes) {
    const problem = `A cache of ${formatSize(cacheBytes)} holds no block of ${formatSize(blockBytes)}.`;
    throw new UserError(problem, 'Give --cache-size with its unit, such as 512MiB.');
  }
  if (trace.volumes.some(({ sizeBytes }) => sizeBytes > BLOCKS_PER_VOLUME * blockBytes)) {
    const problem = `The trace reaches past ${formatSize(BLOCKS_PER_VOLUME * blockBytes)}, the limit for its block size.`;
    throw new UserError(problem, 'Raise --block-size.');
  }
  return { blockBytes, slots: Math.floor(cacheBytes / blockBytes), dataOffsetBytes: 0 };
}

function engineGeometry({ cacheBytes, blockBytes }: Job): Geometry {
  if (blockBytes !== undefined && !BLOCK_SIZES.includes(blockBytes)) {
    const remedy = 'Give 4KiB, 8KiB, 16KiB, 32KiB or 64KiB, or add --policy-only.';
    throw new UserError(`The engine has no blocks of ${formatSize(blockBytes)}.`, remedy);
  }
  if (cacheBytes < SMALLEST_ENGINE_BYTES) {
    const problem = `The engine needs a cache of at least ${formatSize(SMALLEST_ENGINE_BYTES)}, not ${formatSize(cacheBytes)}.`;
    throw new UserError(problem, 'Give --cache-size with its unit, such as 512MiB, or add --policy-only.');
  }
  return geometryFor(cacheBytes, blockBytes);
}

export function planOf(trace: SpooledTrace, job: Job): Plan {
  const { volumeProfile, cacheProfile } = job;
  const uncached = job.policy === NO_CACHE;
  const geometry = uncached ? NO_GEOMETRY : job.policyOnly ? policyOnlyGeometry(trace, job) : engineGeometry(job);
  const policy = Object.hasOwn(SSD_POLICIES, job.policy) ? job.policy : DEFAULT_SSD_POLICY;
  const sizeBytes = uncached || job.policyOnly ? 0 : job.memoryBytes;
  const memory = planMemory({ cache: { policy }, memory: { sizeBytes } }, geometry);
  if (memory.neededBytes > memory.limitBytes) {
    throw new UserError(
      `Simulating a cache of ${formatSize(job.cacheBytes)} needs ${formatSize(memory.neededBytes)} of memory, ` +
        `and there is ${formatSize(memory.limitBytes)}.`,
      'Lower --cache-size or --memory-size, or raise --block-size.',
    );
  }
  const array = volumeProfile && arrayModelOf(volumeProfile);
  return {
    geometry,
    settings: { ...DEFAULT_SETTINGS, mode: 'write-back', ...job.settings },
    memory,
    memoryPolicy: job.memoryPolicy ?? DEFAULT_RAM_POLICY,
    volumeModel: array?.member ?? (volumeProfile ? diskModelOf(volumeProfile) : DEFAULT_HDD),
    raid: array?.raid,
    cacheModel: cacheProfile ? diskModelOf(cacheProfile) : DEFAULT_SSD,
    costs: ioCostsOf(
      cacheProfile ?? profileOfModel(DEFAULT_SSD, 'ssd', ''),
      volumeProfile ?? profileOfModel(DEFAULT_HDD, 'hdd', ''),
    ),
  };
}

/** How many of these jobs can run at once in the free memory. Throws if any of them cannot run at all. */
export function runsThatFit(trace: SpooledTrace, jobs: readonly Job[]): number {
  const plans = jobs.map((job) => planOf(trace, job).memory);
  return Math.max(1, Math.min(...plans.map(({ freeBytes, neededBytes }) => Math.floor(freeBytes / neededBytes))));
}
