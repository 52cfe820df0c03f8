import { blockKey, blockOf, volumeIdOf } from '../base/io/block-key.js';
import { KeyIndex } from '../base/structures/key-index.js';
import { meanAccessMs, transferMs } from '../devices/model/disk-model.js';
import type { Hint } from '../policies/hint.js';
import type { Access, Cause, SsdPolicy } from '../policies/policy.js';
import type { TraceRequest } from '../trace/request.js';
import { blockCount, firstBlock } from './blocks.js';
import type { Run } from './run.js';

const FREE = 0;
const CLEAN = 1;
const DIRTY = 2;

/**
 * A policy as papers measure it: the blocks of a request are looked up in order, and those that are missing and
 * admitted each replace one victim. A dirty victim is written back at once, by itself.
 */
export class PolicyOnlyCache {
  private readonly keys: Float64Array;
  private readonly states: Uint8Array;
  private readonly index: KeyIndex;
  private readonly policy: SsdPolicy;
  private readonly freed: number[] = [];
  private readonly blocks = { reads: 0, misses: 0 };
  private used = 0;

  /** `onMoved` is given under a buffer pool, which is told of each block that comes or goes. */
  constructor(
    private readonly run: Run,
    private readonly onMoved?: (key: number) => void,
  ) {
    const { slots: capacity, blockBytes } = run.plan.geometry;
    this.keys = new Float64Array(capacity);
    this.states = new Uint8Array(capacity);
    this.index = new KeyIndex(this.keys);
    this.policy = run.createPolicy({
      entries: capacity,
      capacity,
      blockBytes,
      keys: this.keys,
      find: (key) => this.index.find(key),
      holds: (entry) => this.states[entry] !== FREE,
      isDirty: (entry) => this.states[entry] === DIRTY,
    });
    run.usage.result.blocks = this.blocks;
  }

  serve(request: TraceRequest, hint: Hint): void {
    const { operation } = request;
    if (operation === 'flush') return;
    const { mode } = this.run.plan.settings;
    if (operation === 'read' || (operation === 'write' && mode !== 'write-around')) this.access(request, hint);
    else this.forget(request, operation !== 'trim');
    if (operation === 'zero' || (operation === 'write' && mode !== 'write-back')) {
      this.run.usage.chargeVolume(request.volume, hint.objectId, request.offsetBytes, request.lengthBytes, true);
    }
  }

  isOnSsd(key: number): boolean {
    return this.index.find(key) >= 0;
  }

  /** The buffer pool has served a read. Only a policy that was made for a buffer pool is told. */
  spared(key: number, hint: Hint): void {
    if (!this.policy.admitsOnDemotion) return;
    const [entry, access] = [this.index.find(key), this.accessTo('read', key, 1, hint)];
    if (entry >= 0) this.policy.hit(entry, access, true);
    else this.policy.miss?.(key, access, true);
  }

  demote(key: number, hint: Hint): void {
    if (!this.policy.admitsOnDemotion || this.isOnSsd(key)) return;
    if (this.offer(this.accessTo('demotion', key, 1, hint), CLEAN)) this.chargeSsd(1, true);
  }

  /** Writes back what is dirty, in disk order. */
  drain(): void {
    for (const key of this.keys.filter((_, entry) => this.states[entry] === DIRTY).sort())
      this.chargeVolume(key, 1, true);
  }

  private access(request: TraceRequest, hint: Hint): void {
    const { policy, index, run } = this;
    const { blockBytes } = run.plan.geometry;
    const isRead = request.operation === 'read';
    const state = !isRead && run.plan.settings.mode === 'write-back' ? DIRTY : CLEAN;
    const first = blockKey(request.volume, firstBlock(request, blockBytes));
    const blocks = blockCount(request, blockBytes);
    const access = this.accessTo(isRead ? 'read' : 'write', first, blocks, hint);
    const waitsForDemotion = isRead && policy.admitsOnDemotion && this.onMoved;
    let missed = 0;
    let stored = 0;
    policy.observe?.(access);
    for (let key = first; key < first + blocks; ) {
      const entry = index.find(key);
      if (entry >= 0) {
        policy.hit(entry, access, false);
        if (state === DIRTY) this.states[entry] = DIRTY;
        if (!isRead) stored++;
        key++;
        continue;
      }
      const start = key;
      do {
        policy.miss?.(key, access, false);
        key++;
      } while (key < first + blocks && index.find(key) < 0);
      const missing = key - start === blocks ? access : { ...access, key: start, blocks: key - start };
      missed += missing.blocks;
      if (isRead) this.chargeVolume(start, missing.blocks, false);
      if (!waitsForDemotion && this.offer(missing, state)) stored += missing.blocks;
      else if (state === DIRTY) this.chargeVolume(start, missing.blocks, true);
    }
    this.chargeSsd(stored, true);
    if (!isRead) return;
    this.chargeSsd(blocks - missed, false);
    this.blocks.reads += blocks;
    this.blocks.misses += missed;
    if (missed > 0) run.usage.countReadMiss(request.volume, hint.objectId);
  }

  private accessTo(cause: Cause, key: number, blocks: number, hint: Hint): Access {
    return { cause, key, blocks, sequential: false, hint, costs: this.run.plan.costs };
  }

  private offer(access: Access, state: number): boolean {
    const capacity = this.keys.length;
    if (!this.policy.admit(access, this.used - this.freed.length + access.blocks > capacity)) return false;
    for (let key = access.key; key < access.key + access.blocks; key++) {
      const entry = this.freed.pop() ?? (this.used < capacity ? this.used++ : this.evict());
      this.keys[entry] = key;
      this.states[entry] = state;
      this.index.add(entry);
      this.policy.insert(entry, access);
      this.onMoved?.(key);
    }
    return true;
  }

  private evict(): number {
    const entry = this.policy.evict();
    if (entry < 0 || this.states[entry] === FREE) throw new Error('the policy gave no victim from a full cache');
    this.release(entry, true);
    return entry;
  }

  private release(entry: number, keepWrites: boolean): void {
    if (keepWrites && this.states[entry] === DIRTY) this.chargeVolume(this.keys[entry], 1, true);
    this.index.remove(entry);
    this.states[entry] = FREE;
    this.onMoved?.(this.keys[entry]);
  }

  /** Drops the blocks that the request covers, and if it writes, those that it only touches too. */
  private forget({ volume, offsetBytes, lengthBytes }: TraceRequest, writes: boolean): void {
    const { blockBytes } = this.run.plan.geometry;
    const base = blockKey(volume, 0);
    const [from, to] = [offsetBytes / blockBytes, (offsetBytes + lengthBytes) / blockBytes];
    const first = base + (writes ? Math.floor(from) : Math.ceil(from));
    const end = base + (writes ? Math.ceil(to) : Math.floor(to));
    const drop = (entry: number): void => {
      if (entry < 0 || this.states[entry] === FREE || this.keys[entry] < first || this.keys[entry] >= end) return;
      const block = this.keys[entry] - base;
      this.policy.remove(entry);
      this.release(entry, block < from || block + 1 > to);
      this.freed.push(entry);
    };
    // A trim may span a whole disk.
    if (end - first > this.used) for (let entry = 0; entry < this.used; entry++) drop(entry);
    else for (let key = first; key < end; key++) drop(this.index.find(key));
  }

  private chargeVolume(key: number, blocks: number, isWrite: boolean): void {
    const { blockBytes } = this.run.plan.geometry;
    const volume = volumeIdOf(key);
    const offsetBytes = blockOf(key) * blockBytes;
    const { objectId } = this.run.hints.within(volume, offsetBytes, blockBytes);
    this.run.usage.chargeVolume(volume, objectId, offsetBytes, blocks * blockBytes, isWrite);
  }

  private chargeSsd(blocks: number, isWrite: boolean): void {
    if (blocks === 0) return;
    const { cacheModel, geometry } = this.run.plan;
    const { result } = this.run.usage;
    const lengthBytes = blocks * geometry.blockBytes;
    result.ssdSeconds += (meanAccessMs(cacheModel, isWrite) + transferMs(cacheModel, lengthBytes, isWrite)) / 1000;
    if (isWrite) result.ssdWrittenBytes += lengthBytes;
  }
}
