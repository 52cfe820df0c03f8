import { blockKey } from '../../base/io/block-key.js';
import { KIB, MIB } from '../../base/units.js';
import { NOMINAL_COSTS } from '../../cache/volume/costs.js';
import type { RequestEvent } from '../../cache/volume/request.js';
import { SequentialDetector } from '../../cache/volume/sequential-detector.js';
import type { Access } from '../../policies/policy.js';
import { policyMemoryBytes, SSD_POLICIES } from '../../policies/registry.js';
import { MiniatureCache } from './miniature-cache.js';

/** The sizes that are simulated, as multiples of the SSD. */
const SCALES = [0.5, 1, 2, 4];
const PRESENT = SCALES.indexOf(1);
/** Whole extents are sampled, since the policy judges a block by its neighbours and prefetches among them. */
const EXTENT_BYTES = 256 * KIB;
/** The miniature of the present SSD holds at most this many blocks uncompressed, and fewer under a policy that needs more memory. */
const MOST_MINIATURE_BLOCKS = 8192;
const MINIATURE_POLICY_BYTES = MIB / 8;
/** A small cache is sampled at one extent in this many, or more thinly. */
const DENSEST_SAMPLE = 4;
/** What compression and the RAM tier can add to a miniature. */
const MOST_GROWTH = 3;
/** Requests past this many in one update are not simulated, which bounds the processor time under any load. */
const MOST_QUEUED = 256;
/** The counts fade over about this many sampled reads. */
const MEMORY_READS = 4096;
const LEAST_READS = 300;
/** Only a request that is larger than a database page is looked at as part of a scan. */
const LARGEST_PAGE_BYTES = 16 * KIB;

/** The real cache's room, in uncompressed blocks. */
export interface CacheRoom {
  /** What the SSD holds when full, at the present compression ratio. */
  readonly ssdBlocks: number;
  readonly ramBlocks: number;
  readonly pinnedBlocks: number;
  readonly isFull: boolean;
}

export interface CurvePoint {
  readonly scale: number;
  readonly hitRatio: number;
  /** The simulated cache is still filling, so the hit ratio may yet rise. */
  readonly isLowerBound: boolean;
}

/**
 * Estimates the hit ratio at other sizes of SSD from the live requests. It runs the cache's own policy on a hashed sample
 * of the addresses, after Waldspurger and others, "Cache Modeling and Optimization using Miniature Simulations". The
 * miniatures give only the curve's shape: it is scaled to pass through the hit ratio that the real cache has.
 */
export class MissRatioCurve {
  private readonly miniatures: MiniatureCache[];
  /** One extent in this many is sampled. */
  private readonly sampling: number;
  private readonly hashLimit: number;
  private readonly extentBlocks: number;
  private readonly scans: SequentialDetector[] = [];
  private queued: Access[] = [];
  private room: CacheRoom | undefined;
  /** Of all requests. Prefetch serves a scan alike at any size, so its misses are kept apart. */
  private readonly real = { reads: 0, misses: 0, scanReads: 0, scanMisses: 0 };
  private sampledReads = 0;
  private readonly sampledMisses = SCALES.map(() => 0);

  constructor(
    policy: string,
    capacityBlocks: number,
    private readonly blockBytes: number,
  ) {
    const mostBlocks = Math.min(MOST_MINIATURE_BLOCKS, MINIATURE_POLICY_BYTES / policyMemoryBytes(policy, 1));
    this.sampling = Math.max(DENSEST_SAMPLE, capacityBlocks / mostBlocks);
    this.hashLimit = 2 ** 32 / this.sampling;
    this.extentBlocks = EXTENT_BYTES / blockBytes;
    this.miniatures = SCALES.map((scale) => {
      const blocks = Math.ceil((scale * capacityBlocks) / this.sampling);
      return new MiniatureCache(blocks, MOST_GROWTH * blocks, blockBytes, SSD_POLICIES[policy]);
    });
  }

  /** Called for every read and write. For all but the sampled ones it only counts and hashes. */
  record({ volumeId, operation, offsetBytes, lengthBytes, hint, tier }: RequestEvent): void {
    const isRead = operation === 'read';
    const sequential = isRead && lengthBytes > LARGEST_PAGE_BYTES && this.isInScan(volumeId, offsetBytes, lengthBytes);
    const { real } = this;
    const missed = tier === 'volume' ? 1 : 0;
    if (sequential) {
      real.scanReads++;
      real.scanMisses += missed;
    } else if (isRead) {
      real.reads++;
      real.misses += missed;
    }
    const endBytes = offsetBytes + lengthBytes;
    for (let extent = Math.floor(offsetBytes / EXTENT_BYTES); extent * EXTENT_BYTES < endBytes; extent++) {
      if (hashOf(volumeId, extent) >= this.hashLimit || this.queued.length === MOST_QUEUED) continue;
      const first = Math.max(extent * this.extentBlocks, Math.floor(offsetBytes / this.blockBytes));
      const end = Math.min((extent + 1) * this.extentBlocks, Math.ceil(endBytes / this.blockBytes));
      const [key, blocks, cause] = [blockKey(volumeId, first), end - first, isRead ? 'read' : 'write'] as const;
      this.queued.push({ cause, key, blocks, sequential, hint, costs: NOMINAL_COSTS });
    }
  }

  /** Runs the sampled requests that have come since the last call through the miniatures. */
  update(room: CacheRoom): void {
    const { queued, real, miniatures, sampledMisses } = this;
    this.room = room;
    this.queued = [];
    const isCounted = ({ cause, sequential }: Access): boolean => cause === 'read' && !sequential;
    const reads = queued.filter(isCounted).length;
    // What was missed while the miniatures were filling says nothing of a cache that is warm.
    const isWarming = room.isFull && !miniatures[PRESENT].isWarm;
    const kept = isWarming ? 0 : Math.exp(-reads / MEMORY_READS);
    miniatures.forEach((miniature, index) => {
      miniature.resize((SCALES[index] * room.ssdBlocks + room.ramBlocks - room.pinnedBlocks) / this.sampling);
      for (const access of queued) if (!miniature.access(access) && isCounted(access)) sampledMisses[index]++;
      sampledMisses[index] *= kept;
    });
    this.sampledReads = kept * (this.sampledReads + reads);
    for (const count of ['reads', 'misses', 'scanReads', 'scanMisses'] as const) real[count] *= kept;
  }

  /** Undefined until enough reads have been sampled. */
  points(): CurvePoint[] | undefined {
    const { real, sampledReads, sampledMisses, miniatures } = this;
    if (sampledReads < LEAST_READS) return undefined;
    const presentMisses = sampledMisses[PRESENT];
    let leastMisses = presentMisses;
    return SCALES.map((scale, index) => {
      let { misses } = real;
      if (scale < 1) {
        const hitsKept = (sampledReads - sampledMisses[index]) / Math.max(1, sampledReads - presentMisses);
        misses = real.reads - (real.reads - real.misses) * Math.min(1, hitsKept);
      } else if (this.room?.isFull && presentMisses > 0) {
        leastMisses = Math.min(leastMisses, sampledMisses[index]);
        misses *= leastMisses / presentMisses;
      }
      return {
        scale,
        hitRatio: 1 - (misses + real.scanMisses) / (real.reads + real.scanReads),
        isLowerBound: scale > 1 && !miniatures[index].isWarm,
      };
    });
  }

  private isInScan(volumeId: number, offsetBytes: number, lengthBytes: number): boolean {
    this.scans[volumeId] ??= new SequentialDetector();
    return this.scans[volumeId].note(offsetBytes, lengthBytes) > 0;
  }
}

/** Fibonacci hashing spreads the sampled extents evenly, so that every table gets its share of them. */
function hashOf(volumeId: number, extent: number): number {
  return (Math.imul(extent, 0x9e3779b1) + Math.imul(volumeId + 1, 0x85ebca6b)) >>> 0;
}
