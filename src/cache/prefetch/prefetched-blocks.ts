import { volumeIdOf } from '../../base/io/block-key.js';
import { IndexLists } from '../../base/structures/index-list.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import type { EngineContext } from '../core/context.js';
import type { Fetcher } from '../fill/fetcher.js';
import type { RamTier } from '../ram/ram-tier.js';
import type { Subrequest } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import { PrefetchBudget } from './budget.js';
import { READ_AHEAD_SOURCES, type ReadAheadSource } from './sources.js';

const SOURCES = READ_AHEAD_SOURCES.length;
const GROUP_BLOCKS = 32;
const MAX_GROUPS = 2 ** 16;
const GROUPS_REVIEWED_AT_ONCE = 32;
/** An unread block leaves a crowded RAM tier after this long. The RAM policy would keep it, as costly to fetch again. */
const MAX_UNREAD_MS = 60_000;

export const PREFETCHED_BLOCKS_BYTES = MAX_GROUPS * (16 + 4 * SOURCES + 9) + KeyIndex.bytesFor(MAX_GROUPS);

/**
 * The blocks that were prefetched and not asked for yet, wherever they wait. Each ends as used or as wasted, in its
 * source's budget. They are kept as a bit for each source, in groups of neighbours.
 */
export class PrefetchedBlocks {
  private readonly budgets = new Map<number, PrefetchBudget[]>();
  private readonly groupKeys: Float64Array;
  private readonly addedMs: Float64Array;
  private readonly masks: Int32Array;
  private readonly index: KeyIndex;
  /** List 0 has the groups in use, in the order in which they are reviewed, and list 1 the free ones. */
  private readonly groups: IndexLists;

  constructor(
    private readonly context: EngineContext,
    volumes: readonly Volume[],
    private readonly ram: RamTier,
    private readonly fetcher: Pick<Fetcher, 'has'>,
    cacheBlocks: number,
  ) {
    for (const volume of volumes) {
      this.budgets.set(
        volume.id,
        READ_AHEAD_SOURCES.map(() => new PrefetchBudget(volume, context.blockBytes)),
      );
    }
    const groups = Math.min(MAX_GROUPS, cacheBlocks);
    this.groupKeys = new Float64Array(groups);
    this.addedMs = new Float64Array(groups);
    this.masks = new Int32Array(groups * SOURCES);
    this.index = new KeyIndex(this.groupKeys);
    this.groups = new IndexLists(groups, 2);
    for (let group = 0; group < groups; group++) this.groups.pushNewest(group, 1);
  }

  budgetsOf(volumeId: number): readonly PrefetchBudget[] {
    return this.budgets.get(volumeId) as PrefetchBudget[];
  }

  budget(volume: Volume, source: ReadAheadSource): PrefetchBudget {
    return this.budgetsOf(volume.id)[READ_AHEAD_SOURCES.indexOf(source)];
  }

  /** Call it before the read starts. Blocks that are cached already count as wasted. */
  add(volume: Volume, source: ReadAheadSource, key: number, endKey: number): void {
    if (key === endKey) return;
    const column = READ_AHEAD_SOURCES.indexOf(source);
    const budget = this.budgetsOf(volume.id)[column];
    const nowMs = this.context.clock.nowMs();
    budget.noteFetched(endKey - key);
    let group = -1;
    for (let next = key; next < endKey; next++) {
      const position = next % GROUP_BLOCKS;
      if (position === 0) group = -1;
      if (this.fetcher.has(volume, next)) {
        budget.noteWasted(1);
        continue;
      }
      if (group < 0) group = this.groupFor(Math.floor(next / GROUP_BLOCKS));
      const bit = 1 << position;
      this.take(group, bit)?.noteWasted(1);
      this.masks[group * SOURCES + column] |= bit;
      this.addedMs[group] = nowMs;
    }
  }

  /** Returns whether a client's read found something here. `isHit`: all of it is in RAM or on the SSD. */
  claim({ volume, key, blocks }: Subrequest, isHit: boolean): boolean {
    if (this.groups.size() === 0) return false;
    let earner: PrefetchBudget | undefined;
    let isSpared = true;
    let group = -1;
    for (let next = key; next < key + blocks; next++) {
      const position = next % GROUP_BLOCKS;
      if (next === key || position === 0) group = this.index.find(Math.floor(next / GROUP_BLOCKS));
      const budget = group < 0 ? undefined : this.take(group, 1 << position);
      if (!budget && (isHit || !isSpared)) continue;
      if (isHit || this.fetcher.has(volume, next)) {
        budget?.noteUsed(1);
        earner ??= budget;
      } else {
        budget?.noteWasted(1);
        isSpared = false;
      }
    }
    if (isSpared) earner?.noteSavedSeek();
    return earner !== undefined;
  }

  /** Looks through a few groups for blocks that have left the cache unused. */
  reviewOldest(): void {
    for (let left = Math.min(GROUPS_REVIEWED_AT_ONCE, this.groups.size()); left > 0; left--) {
      this.review(this.groups.oldest(), false);
    }
  }

  /** Clears a block's bit, and returns the budget that it stood for. */
  private take(group: number, bit: number): PrefetchBudget | undefined {
    for (let column = 0; column < SOURCES; column++) {
      if ((this.masks[group * SOURCES + column] & bit) === 0) continue;
      this.masks[group * SOURCES + column] &= ~bit;
      return this.budgetsOf(volumeIdOf(this.groupKeys[group] * GROUP_BLOCKS))[column];
    }
    return undefined;
  }

  private groupFor(groupKey: number): number {
    let group = this.index.find(groupKey);
    if (group >= 0) return group;
    if (this.groups.size(1) === 0) this.review(this.groups.oldest(), true);
    group = this.groups.oldest(1);
    this.groups.pushNewest(group);
    this.groupKeys[group] = groupKey;
    this.index.add(group);
    return group;
  }

  /** A block that must go while it is still cached counts as neither used nor wasted: a large cache pays back late. */
  private review(group: number, mustGo: boolean): void {
    const firstKey = this.groupKeys[group] * GROUP_BLOCKS;
    const { ram } = this;
    const { clock } = this.context;
    const isOverdue = ram.usedFrames > ram.frames / 2 && clock.nowMs() - this.addedMs[group] > MAX_UNREAD_MS;
    let stays = false;
    this.budgetsOf(volumeIdOf(firstKey)).forEach((budget, column) => {
      const at = group * SOURCES + column;
      for (let left = this.masks[at]; left !== 0; left &= left - 1) {
        const bit = left & -left;
        const key = firstKey + 31 - Math.clz32(bit);
        if (isOverdue) ram.invalidate(key, key + 1);
        if (this.fetcher.has(budget.volume, key)) continue;
        budget.noteWasted(1);
        this.masks[at] &= ~bit;
      }
      if (mustGo) this.masks[at] = 0;
      stays ||= this.masks[at] !== 0;
    });
    if (!stays) this.index.remove(group);
    this.groups.pushNewest(group, stays ? 0 : 1);
  }
}
