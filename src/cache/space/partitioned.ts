import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import type { Access, BlockRange, PolicyContext, SsdPolicy } from '../../policies/policy.js';
import type { Share } from '../volume/volume.js';
import { Repartitioner, sum } from './forney.js';

/** Forney's window, in requests to the volumes. */
const EPOCH_REQUESTS = 1000;
/** Savings decay by this factor each epoch. */
const SAVINGS_KEPT = 0.9;
/** A miss counts for a little, so that a volume with nothing cached can make a start. */
const MISS_CREDIT = 1 / 16;
const FITTING_STEPS = 50;

export interface PartitionPlan extends Share {
  readonly volumeIds: readonly number[];
}

class Partition {
  readonly policy: SsdPolicy;
  held = 0;
  /** The share that it is heading for. */
  target: number;
  waitMs = 0;
  /** The time that its hits have saved lately. */
  savedMs = 0;

  constructor(
    readonly plan: PartitionPlan,
    private readonly context: PolicyContext,
    create: (context: PolicyContext) => SsdPolicy,
  ) {
    // A policy sizes its tables as it is made.
    this.target = plan.most;
    const capacity = (): number => Math.max(1, Math.floor(this.target * context.capacity));
    const holds = (entry: number): boolean =>
      context.holds(entry) && plan.volumeIds.includes(volumeIdOf(context.keys[entry]));
    this.policy = create({
      ...context,
      holds,
      get capacity(): number {
        return capacity();
      },
    });
  }

  blocksOver(share: number): number {
    return this.held - Math.floor(share * this.context.capacity);
  }
}

/**
 * Gives each partition a policy of its own, and decides whose turn it is to evict. Room moves lazily: only when the
 * cache is full, and from whoever is furthest over its target. Targets follow the time that hits save or, if
 * `isAdaptive`, Forney's rule.
 */
export class Partitioned implements SsdPolicy {
  readonly admitsOnDemotion: boolean | undefined;
  private readonly partitions: Partition[];
  private readonly byVolumeId: Partition[];
  private readonly repartitioner: Repartitioner | undefined;
  private requests = 0;
  /** The partition that inserted last, and how many of those blocks it has not made room for. */
  private lastInserter: Partition | undefined;
  private newBlocks = 0;

  constructor(
    private readonly context: PolicyContext,
    create: (context: PolicyContext) => SsdPolicy,
    plans: readonly PartitionPlan[],
    isAdaptive: boolean,
  ) {
    this.partitions = plans.map((plan) => new Partition(plan, context, create));
    this.byVolumeId = Array.from(
      { length: MAX_VOLUMES },
      (_, id) => this.partitions.find(({ plan }) => plan.volumeIds.includes(id)) ?? this.partitions[0],
    );
    this.repartitioner = isAdaptive ? new Repartitioner() : undefined;
    this.admitsOnDemotion = this.partitions[0].policy.admitsOnDemotion;
    this.setTargets(plans.map(() => 1));
  }

  /** A partition is over its most, and must give up blocks although the cache may have room. */
  mustEvict(): boolean {
    for (const partition of this.partitions) if (partition.blocksOver(partition.plan.most) > 0) return true;
    return false;
  }

  observe(access: Access): void {
    this.of(access.key).policy.observe?.(access);
  }

  hit(entry: number, access: Access, inRam: boolean): void {
    const partition = this.of(access.key);
    if (!access.sequential) partition.savedMs += access.costs.backingReadMs / access.blocks;
    partition.policy.hit(entry, access, inRam);
  }

  miss(key: number, access: Access, inRam: boolean): void {
    const partition = this.of(key);
    partition.policy.miss?.(key, access, inRam);
    // More room would not shorten a scan's wait.
    if (key !== access.key || inRam || access.sequential) return;
    partition.savedMs += access.costs.backingReadMs * MISS_CREDIT;
    if (access.cause === 'read') partition.waitMs += access.costs.backingReadMs;
    if (++this.requests % EPOCH_REQUESTS === 0) this.endEpoch();
  }

  admit(access: Access, full: boolean): boolean {
    const partition = this.of(access.key);
    return partition.policy.admit(access, partition.blocksOver(full ? partition.target : partition.plan.most) >= 0);
  }

  insert(entry: number, access: Access): void {
    const partition = this.of(access.key);
    this.newBlocks = partition === this.lastInserter ? Math.min(this.newBlocks + 1, access.blocks) : 1;
    this.lastInserter = partition;
    partition.held++;
    partition.policy.insert(entry, access);
  }

  evict(): number {
    const donor = this.nextDonor();
    const victim = donor ? donor.policy.evict() : -1;
    if (!donor || victim < 0) return -1;
    donor.held--;
    if (donor === this.lastInserter) this.newBlocks--;
    return victim;
  }

  remove(entry: number): void {
    const partition = this.of(this.context.keys[entry]);
    partition.held--;
    partition.policy.remove(entry);
  }

  fetchAround(access: Access): BlockRange | undefined {
    return this.of(access.key).policy.fetchAround?.(access);
  }

  worthOf(entry: number): number {
    return this.of(this.context.keys[entry]).policy.worthOf?.(entry) ?? 0;
  }

  /** The largest partition has seen the most. */
  exportModel(): Float32Array | undefined {
    return this.partitions
      .reduce((largest, next) => (next.held > largest.held ? next : largest))
      .policy.exportModel?.();
  }

  importModel(model: Float32Array): void {
    for (const { policy } of this.partitions) policy.importModel?.(model);
  }

  private of(key: number): Partition {
    return this.byVolumeId[volumeIdOf(key)];
  }

  private nextDonor(): Partition | undefined {
    let donor: Partition | undefined;
    for (const partition of this.partitions) {
      if (partition.blocksOver(partition.plan.most) > 0) return partition;
      if (partition.blocksOver(partition.plan.least) <= 0) continue;
      if (!donor || partition.blocksOver(partition.target) > donor.blocksOver(donor.target)) donor = partition;
    }
    // Pinned or evicting blocks have the rest. A volume within its least share makes room for nobody but itself.
    return donor ?? (this.newBlocks > 0 ? this.lastInserter : undefined);
  }

  private endEpoch(): void {
    const { partitions } = this;
    const moves = this.repartitioner?.moves(
      partitions.map(({ waitMs }) => waitMs),
      1,
    );
    this.setTargets(partitions.map(({ target, savedMs }, index) => (moves ? target + moves[index] : savedMs)));
    for (const partition of partitions) {
      partition.waitMs = 0;
      partition.savedMs *= SAVINGS_KEPT;
    }
  }

  /** Sets the targets in proportion to the weights, as far as the shares allow. */
  private setTargets(weights: readonly number[]): void {
    const least = Math.max(...weights, 1) * 1e-6;
    const fit = (scale: number): number[] =>
      this.partitions.map(({ plan }, index) =>
        Math.min(Math.max(Math.max(weights[index], least) * scale, plan.least), plan.most),
      );
    let [low, high] = [0, 1 / least];
    for (let step = 0; step < FITTING_STEPS; step++) {
      const middle = (low + high) / 2;
      if (sum(fit(middle)) > 1) high = middle;
      else low = middle;
    }
    for (const [index, target] of fit(low).entries()) this.partitions[index].target = target;
  }
}

/** Volumes without a share of their own compete in one partition, unless all adapt. */
export function planPartitions(
  volumes: readonly { readonly id: number; readonly share?: Share }[],
  isAdaptive: boolean,
): PartitionPlan[] {
  const apart = volumes.filter(({ share }) => share || isAdaptive);
  const others = volumes.filter((volume) => !apart.includes(volume)).map(({ id }) => id);
  const plans = apart.map(({ id, share }) => ({ least: 0, most: 1, ...share, volumeIds: [id] }));
  return others.length > 0 ? [...plans, { least: 0, most: 1, volumeIds: others }] : plans;
}

/** Wraps a policy in partitions, unless no volume has a share and none adapts. */
export function partitionedIfNeeded(
  create: (context: PolicyContext) => SsdPolicy,
  volumes: readonly { readonly id: number; readonly share?: Share }[],
  isAdaptive: boolean,
): (context: PolicyContext) => SsdPolicy {
  const plans = planPartitions(volumes, isAdaptive);
  const isNeeded = plans.some(({ least, most }) => least > 0 || most < 1) || (isAdaptive && plans.length > 1);
  return isNeeded ? (context) => new Partitioned(context, create, plans, isAdaptive) : create;
}
