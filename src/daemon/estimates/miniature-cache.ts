import { KeyIndex } from '../../base/structures/key-index.js';
import { DO_NOT_CACHE, EVICT_NOW, PINNED, WRITE_BUFFER } from '../../policies/hint.js';
import type { Access, PolicyContext, SsdPolicy } from '../../policies/policy.js';

const WARMING_PASSES = 4;

/** A policy with keys but no data, which sees a sample of the requests and is smaller than the real cache in proportion. */
export class MiniatureCache {
  private hasFilled = false;
  private accessedBlocks = 0;
  private capacity: number;
  private readonly keys: Float64Array;
  private readonly isHeld: Uint8Array;
  private readonly index: KeyIndex;
  private readonly policy: SsdPolicy;
  private readonly freeEntries: number[] = [];
  private heldBlocks = 0;

  /** `mostBlocks` bounds `resize`. */
  constructor(
    capacity: number,
    private readonly mostBlocks: number,
    blockBytes: number,
    createPolicy: (context: PolicyContext) => SsdPolicy,
  ) {
    const currentCapacity = (): number => this.capacity;
    this.capacity = capacity;
    this.keys = new Float64Array(mostBlocks);
    this.isHeld = new Uint8Array(mostBlocks);
    this.index = new KeyIndex(this.keys, capacity);
    this.policy = createPolicy({
      entries: mostBlocks,
      get capacity(): number {
        return currentCapacity();
      },
      blockBytes,
      keys: this.keys,
      find: (key) => this.index.find(key),
      holds: (entry) => this.isHeld[entry] === 1,
    });
  }

  /** Until it is warm, it misses more than it will later. A cache that is larger than the data never fills. */
  get isWarm(): boolean {
    return this.hasFilled || this.accessedBlocks >= WARMING_PASSES * this.capacity;
  }

  resize(blocks: number): void {
    this.capacity = Math.max(1, Math.min(this.mostBlocks, Math.round(blocks)));
  }

  /** Returns whether all of the blocks were cached. */
  access(access: Access): boolean {
    const { policy } = this;
    const { priority } = access.hint;
    // Pinned blocks take room of their own, at any size.
    if (priority === PINNED) return true;
    let isHit = true;
    this.accessedBlocks += access.blocks;
    policy.observe?.(access);
    for (let key = access.key; key < access.key + access.blocks; key++) {
      const entry = this.index.find(key);
      if (entry >= 0) policy.hit(entry, access, false);
      else policy.miss?.(key, access, false);
      isHit &&= entry >= 0;
    }
    if (isHit || priority === WRITE_BUFFER || priority === DO_NOT_CACHE || priority === EVICT_NOW) return isHit;
    const around = access.cause === 'read' && !access.sequential ? policy.fetchAround?.(access) : undefined;
    this.offer(access);
    if (around) this.offer({ ...access, ...around, cause: 'prefetch' }, access);
    return false;
  }

  /** Offers the policy each run of the blocks that is not cached, leaving out those of `except`. */
  private offer(access: Access, except?: Access): void {
    const isWanted = (key: number): boolean =>
      this.index.find(key) < 0 && !(except && key >= except.key && key < except.key + except.blocks);
    const endKey = access.key + access.blocks;
    for (let key = access.key; key < endKey; key++) {
      const firstKey = key;
      while (key < endKey && isWanted(key)) key++;
      if (key === firstKey) continue;
      const run = key - firstKey === access.blocks ? access : { ...access, key: firstKey, blocks: key - firstKey };
      const isFull = this.heldBlocks + run.blocks > this.capacity;
      this.hasFilled ||= isFull;
      if (this.policy.admit(run, isFull)) for (let each = firstKey; each < key; each++) this.insert(each, run);
    }
  }

  private insert(key: number, access: Access): void {
    while (this.heldBlocks >= this.capacity) {
      const victim = this.policy.evict();
      if (victim < 0) return;
      this.index.remove(victim);
      this.isHeld[victim] = 0;
      this.freeEntries.push(victim);
      this.heldBlocks--;
    }
    const entry = this.freeEntries.pop() ?? this.heldBlocks;
    this.heldBlocks++;
    this.keys[entry] = key;
    this.isHeld[entry] = 1;
    this.index.add(entry);
    this.policy.insert(entry, access);
  }
}
