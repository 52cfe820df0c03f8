import type { Random } from '../../src/base/random.js';
import { type Hint, NO_HINT } from '../../src/policies/hint.js';
import type { Access, IoCosts, PolicyContext, SsdPolicy } from '../../src/policies/policy.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';

/** Liu's ratios, with a disk that streams at 200 MB/s. */
export const COSTS: IoCosts = {
  ssdReadMs: 1 / 7,
  ssdWriteMs: 3 / 7,
  backingReadMs: 10,
  backingWriteMs: 50 / 7,
  backingMsPerByte: 1 / 200e3,
};

export type AccessOptions = Partial<Omit<Access, 'hint' | 'key'>> & { hint?: Partial<Hint>; inRam?: boolean };

export function accessTo(key: number, options: AccessOptions = {}): Access {
  const { cause = 'read', blocks = 1, sequential = false, costs = COSTS } = options;
  return { cause, key, blocks, sequential, costs, hint: options.hint ? { ...NO_HINT, ...options.hint } : NO_HINT };
}

/** The least that a policy needs around it. It throws if the policy evicts wrongly. */
export class PolicyCache {
  readonly policy: SsdPolicy;
  readonly entryOf = new Map<number, number>();
  readonly dirtyKeys = new Set<number>();
  fetchesAround = false;
  prefetchedBlocks = 0;
  storedBlocks = 0;
  roomOf = (_key: number) => 1;
  /** Whether entries beyond the capacity stay free. If not, a test evicts when it likes. */
  keepsToCapacity = false;
  private readonly keys: Float64Array;
  private readonly held: Uint8Array;
  private readonly free: number[];

  constructor(
    name: string,
    public capacity: number,
    entries = capacity,
  ) {
    this.keys = new Float64Array(entries);
    this.held = new Uint8Array(entries);
    this.free = Array.from({ length: entries }, (_, index) => entries - 1 - index);
    const cache = this;
    const context: PolicyContext = {
      entries,
      get capacity() {
        return cache.capacity;
      },
      blockBytes: 4096,
      keys: this.keys,
      find: (key) => this.entryOf.get(key) ?? -1,
      holds: (entry) => this.held[entry] === 1,
      isDirty: (entry) => this.dirtyKeys.has(this.keys[entry]),
      roomOf: (entry) => this.roomOf(this.keys[entry]),
    };
    this.policy = SSD_POLICIES[name](context);
  }

  /** Hands out entries from all over their range, not from the lowest up. */
  scatterEntries(random: Random) {
    for (let last = this.free.length - 1; last > 0; last--) {
      const other = random.below(last + 1);
      [this.free[last], this.free[other]] = [this.free[other], this.free[last]];
    }
  }

  has(key: number) {
    return this.entryOf.has(key);
  }

  /** Whether all of it was cached. */
  read(key: number, options: AccessOptions = {}) {
    const access = accessTo(key, options);
    if (this.touch(access, options.inRam)) return true;
    const around = this.fetchesAround && access.cause === 'read' ? this.policy.fetchAround?.(access) : undefined;
    this.offer(access);
    if (!around) return false;
    const end = key + access.blocks;
    for (const [first, blocks] of [
      [around.key, key - around.key],
      [end, around.key + around.blocks - end],
    ]) {
      this.prefetchedBlocks += blocks;
      if (blocks > 0) this.offer({ ...access, cause: 'prefetch', key: first, blocks });
    }
    return false;
  }

  write(key: number, options: AccessOptions = {}) {
    return this.read(key, { ...options, cause: 'write' });
  }

  touch(access: Access, inRam = false) {
    let isHit = true;
    this.policy.observe?.(access);
    for (let key = access.key; key < access.key + access.blocks; key++) {
      const entry = this.entryOf.get(key);
      if (entry === undefined) this.policy.miss?.(key, access, inRam);
      else this.policy.hit(entry, access, inRam);
      if (entry !== undefined && access.cause === 'write') this.dirtyKeys.add(key);
      isHit &&= entry !== undefined;
    }
    return isHit;
  }

  offer(access: Access) {
    if (this.policy.admit(access, this.entryOf.size + access.blocks > this.capacity)) this.insert(access);
  }

  insert(access: Access) {
    for (let key = access.key; key < access.key + access.blocks; key++) {
      if (this.has(key)) continue;
      while (this.free.length === 0 || (this.keepsToCapacity && this.entryOf.size >= this.capacity)) this.evict();
      this.storedBlocks++;
      const entry = this.free.pop() as number;
      this.keys[entry] = key;
      this.held[entry] = 1;
      this.entryOf.set(key, entry);
      if (access.cause === 'write') this.dirtyKeys.add(key);
      this.policy.insert(entry, access);
    }
  }

  /** The victim's key, or -1. */
  evict() {
    const entry = this.policy.evict();
    if (entry === -1 && this.entryOf.size === 0) return -1;
    if (this.held[entry] !== 1) throw new Error(`evicted ${entry}, while holding ${this.entryOf.size} others`);
    return this.release(entry);
  }

  remove(key: number) {
    const entry = this.entryOf.get(key);
    if (entry === undefined) return;
    this.policy.remove(entry);
    this.release(entry);
  }

  private release(entry: number) {
    this.held[entry] = 0;
    this.dirtyKeys.delete(this.keys[entry]);
    this.entryOf.delete(this.keys[entry]);
    this.free.push(entry);
    return this.keys[entry];
  }
}

/** The share of `times` calls that return true. */
export function share(times: number, step: (index: number) => boolean) {
  let count = 0;
  for (let index = 0; index < times; index++) if (step(index)) count++;
  return count / times;
}
