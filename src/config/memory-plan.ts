import { freemem, totalmem } from 'node:os';
import { UserError } from '../base/errors.js';
import { memoryLimitBytes } from '../base/memory/memory-limit.js';
import { formatSize, MIB } from '../base/units.js';
import { engineMemoryBytes, mostCachedBlocks } from '../cache/memory.js';
import { planPartitions } from '../cache/space/partitioned.js';
import type { Share } from '../cache/volume/volume.js';
import type { Geometry } from '../mapping/store.js';
import { policyMemoryBytes } from '../policies/registry.js';

/** Node, SQLite, the worker threads and the buffers of requests in flight. */
const RUNTIME_BYTES = 208 * MIB;
/** Compression fills the index only up to this share of a machine, which the database needs too, or of a cgroup. */
const SHARE_OF_MACHINE = 0.25;
const SHARE_OF_CGROUP = 0.8;
/** A scan has two threads and their buffers. A user's filter adds QuickJS and all that the filter may allocate. */
const SCAN_BYTES = 48 * MIB;
export const USER_SCAN_BYTES = 128 * MIB;
const MOST_SCANS = 4;
const LARGEST_DEFAULT_RAM_TIER_BYTES = 256 * MIB;

export interface MemoryPlan {
  readonly ramTierBytes: number;
  /** How many blocks the cache may hold. Never fewer than fit uncompressed. */
  readonly mostBlocks: number;
  /** All that the daemon needs with a full cache, the RAM tier included. */
  readonly neededBytes: number;
  /** The machine's memory, or the cgroup's limit if that is less. */
  readonly limitBytes: number;
  readonly freeBytes: number;
}

/** The part of a configuration that bears on memory. */
interface MemoryChoices {
  readonly cache: { readonly policy: string; readonly adaptsShares?: boolean };
  readonly volumes?: readonly { readonly share?: Share }[];
  readonly memory: { readonly sizeBytes?: number };
}

/** The default RAM tier is small, because the database makes better use of the same memory. */
export function planMemory(config: MemoryChoices, geometry: Geometry, limitBytes = memoryLimitBytes()): MemoryPlan {
  const cacheBytes = geometry.slots * geometry.blockBytes;
  const defaultBytes = Math.min(LARGEST_DEFAULT_RAM_TIER_BYTES, limitBytes / 16, cacheBytes / 8);
  const ramTierBytes = config.memory.sizeBytes ?? Math.ceil(defaultBytes / MIB) * MIB;
  const { slots } = geometry;
  const volumes = (config.volumes ?? []).map(({ share }, id) => ({ id, share }));
  const partitions = Math.max(1, planPartitions(volumes, config.cache.adaptsShares ?? false).length);
  const bytesFor = (blocks: number): number =>
    RUNTIME_BYTES +
    engineMemoryBytes(geometry, blocks, ramTierBytes) +
    partitions * policyMemoryBytes(config.cache.policy, slots, blocks);
  const budgetBytes =
    limitBytes < totalmem() ? limitBytes * SHARE_OF_CGROUP : limitBytes * SHARE_OF_MACHINE + ramTierBytes;
  let mostBlocks = mostCachedBlocks(geometry);
  while (mostBlocks > slots && bytesFor(mostBlocks) > budgetBytes)
    mostBlocks = Math.max(slots, mostBlocks - Math.ceil(slots / 32));
  return {
    ramTierBytes,
    mostBlocks,
    neededBytes: bytesFor(mostBlocks),
    limitBytes,
    freeBytes: Math.min(freemem(), limitBytes),
  };
}

export function checkMemory({ neededBytes, ramTierBytes, limitBytes }: MemoryPlan): void {
  if (neededBytes <= limitBytes) return;
  const limiter = limitBytes < totalmem() ? 'its cgroup allows' : 'this machine has';
  throw new UserError(
    `This cache needs ${formatSize(neededBytes)} of memory, ${formatSize(ramTierBytes)} of it for the RAM tier, ` +
      `and ${limiter} ${formatSize(limitBytes)}.`,
    'Give it more memory, lower memory.size, or format a cache with a smaller cache.size or a larger cache.block_size.',
  );
}

/** A scan must not be what makes the kernel kill the daemon. `running` has each scan's own result of this function. */
export function reserveForScan(plan: MemoryPlan, running: readonly number[], hasUserFilter: boolean): number {
  if (running.length >= MOST_SCANS) throw new UserError(`${MOST_SCANS} scans are running.`, 'Wait for one to end.');
  const bytes = hasUserFilter ? USER_SCAN_BYTES : SCAN_BYTES;
  const spareBytes = running.reduce((spare, taken) => spare - taken, plan.limitBytes - plan.neededBytes);
  if (bytes <= spareBytes) return bytes;
  throw new UserError(
    `This scan may need ${formatSize(bytes)} of memory, and a full cache leaves the daemon ${formatSize(Math.max(0, spareBytes))}.`,
    `${running.length > 0 ? 'Wait for another scan to end, or give' : 'Give'} the daemon more memory.`,
  );
}
