import { volumeIdOf } from '../../base/io/block-key.js';
import { IndexLists } from '../../base/structures/index-list.js';
import { KeyIndex } from '../../base/structures/key-index.js';
import type { Uses } from '../parts.js';
import type { Piece } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import { Account } from './budget.js';
import { READ_AHEAD_SOURCES, type ReadAheadSource } from './sources.js';

const SOURCES = READ_AHEAD_SOURCES.length;
const GROUP_BLOCKS = 32;
const MAX_GROUPS = 2 ** 16;
const GROUPS_SETTLED_AT_ONCE = 32;
/** After this long a block that waits in a crowded RAM tier gives way. Its policy would keep it, as costly to fetch. */
const PATIENCE_MS = 60_000;

export const LEDGER_BYTES = MAX_GROUPS * (16 + 4 * SOURCES + 9) + KeyIndex.bytesFor(MAX_GROUPS);

export interface Holdings {
  /** Whether a read of the block would need no request of its own. */
  has(volume: Volume, key: number): boolean;
}

/**
 * The blocks that were read ahead and not asked for yet, wherever they wait. Each ends as used or as wasted, in its
 * source's account. They are kept as a bit for each source, in groups of neighbours.
 */
export class Ledger {
  private readonly accounts = new Map<number, Account[]>();
  private readonly groupKeys: Float64Array;
  private readonly enteredMs: Float64Array;
  private readonly masks: Int32Array;
  private readonly index: KeyIndex;
  /** List 0 has the groups in use, in the order in which they are settled, and list 1 the free ones. */
  private readonly groups: IndexLists;

  constructor(
    private readonly parts: Uses<'clock' | 'blockBytes' | 'volumes' | 'ram'>,
    cacheBlocks: number,
    private readonly holdings: Holdings,
  ) {
    for (const volume of parts.volumes) {
      this.accounts.set(
        volume.id,
        READ_AHEAD_SOURCES.map(() => new Account(volume, parts.blockBytes)),
      );
    }
    const groups = Math.min(MAX_GROUPS, cacheBlocks);
    this.groupKeys = new Float64Array(groups);
    this.enteredMs = new Float64Array(groups);
    this.masks = new Int32Array(groups * SOURCES);
    this.index = new KeyIndex(this.groupKeys);
    this.groups = new IndexLists(groups, 2);
    for (let group = 0; group < groups; group++) this.groups.pushNewest(group, 1);
  }

  accountsOf(volumeId: number): readonly Account[] {
    return this.accounts.get(volumeId) as Account[];
  }

  account(volume: Volume, source: ReadAheadSource): Account {
    return this.accountsOf(volume.id)[READ_AHEAD_SOURCES.indexOf(source)];
  }

  /** Call it before the read starts. What is at hand already is read for nothing. */
  enter(volume: Volume, source: ReadAheadSource, key: number, endKey: number): void {
    if (key === endKey) return;
    const column = READ_AHEAD_SOURCES.indexOf(source);
    const account = this.accountsOf(volume.id)[column];
    const nowMs = this.parts.clock.nowMs();
    account.fetched(endKey - key);
    let group = -1;
    for (let next = key; next < endKey; next++) {
      const place = next % GROUP_BLOCKS;
      if (place === 0) group = -1;
      if (this.holdings.has(volume, next)) {
        account.wasted(1);
        continue;
      }
      if (group < 0) group = this.groupFor(Math.floor(next / GROUP_BLOCKS));
      const bit = 1 << place;
      this.take(group, bit)?.wasted(1);
      this.masks[group * SOURCES + column] |= bit;
      this.enteredMs[group] = nowMs;
    }
  }

  /** Returns whether a client's read found something here. `isHit`: all of it is in RAM or on the SSD. */
  claim({ volume, key, blocks }: Piece, isHit: boolean): boolean {
    if (this.groups.size() === 0) return false;
    let payee: Account | undefined;
    let isSpared = true;
    let group = -1;
    for (let next = key; next < key + blocks; next++) {
      const place = next % GROUP_BLOCKS;
      if (next === key || place === 0) group = this.index.find(Math.floor(next / GROUP_BLOCKS));
      const account = group < 0 ? undefined : this.take(group, 1 << place);
      if (!account && (isHit || !isSpared)) continue;
      if (isHit || this.holdings.has(volume, next)) {
        account?.used(1);
        payee ??= account;
      } else {
        account?.wasted(1);
        isSpared = false;
      }
    }
    if (isSpared) payee?.sparedRead();
    return payee !== undefined;
  }

  /** Looks through a few groups for blocks that have left the cache unused. */
  settle(): void {
    for (let left = Math.min(GROUPS_SETTLED_AT_ONCE, this.groups.size()); left > 0; left--) {
      this.review(this.groups.oldest(), false);
    }
  }

  /** Clears a block's bit, and returns the account that it stood for. */
  private take(group: number, bit: number): Account | undefined {
    for (let column = 0; column < SOURCES; column++) {
      if ((this.masks[group * SOURCES + column] & bit) === 0) continue;
      this.masks[group * SOURCES + column] &= ~bit;
      return this.accountsOf(volumeIdOf(this.groupKeys[group] * GROUP_BLOCKS))[column];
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
    const { ram, clock } = this.parts;
    const isOverdue = ram.usedFrames > ram.frames / 2 && clock.nowMs() - this.enteredMs[group] > PATIENCE_MS;
    let stays = false;
    this.accountsOf(volumeIdOf(firstKey)).forEach((account, column) => {
      const at = group * SOURCES + column;
      for (let left = this.masks[at]; left !== 0; left &= left - 1) {
        const bit = left & -left;
        const key = firstKey + 31 - Math.clz32(bit);
        if (isOverdue) ram.forget(key, key + 1);
        if (this.holdings.has(account.volume, key)) continue;
        account.wasted(1);
        this.masks[at] &= ~bit;
      }
      if (mustGo) this.masks[at] = 0;
      stays ||= this.masks[at] !== 0;
    });
    if (!stays) this.index.remove(group);
    this.groups.pushNewest(group, stays ? 0 : 1);
  }
}
