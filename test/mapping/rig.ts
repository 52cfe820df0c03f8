import { setImmediate as settle } from 'node:timers/promises';
import { IoError } from '../../src/base/errors.js';
import { blockKey } from '../../src/base/io/block-key.js';
import { KIB } from '../../src/base/units.js';
import { Columns, DIRTY, MAPPED } from '../../src/mapping/columns.js';
import { Journal } from '../../src/mapping/journal.js';
import { MemoryStore } from '../../src/mapping/memory-store.js';
import { recoverJournal } from '../../src/mapping/recovery.js';
import { RING_OFFSET_BYTES } from '../../src/mapping/ring.js';
import { entriesIn } from './changes.js';

export const SECTOR_BYTES = 4 * KIB;
export const VOLUME_ID = 3;
export const keyOf = (block) => blockKey(VOLUME_ID, block);

/**
 * A journal over a store and an SSD in memory. It lists their operations in `calls`, holds back those named in `held`
 * until `release`, and fails those in `failing`. `slots` gives recovery's verdict on a slot, which is 'intact' unless set.
 */
export class JournalRig {
  calls = [];
  held = new Set();
  failing = new Set();
  slots = new Map();
  rewrittenSlots = [];
  rolledBack = [];
  ringWrites = [];
  #waiting = [];
  #columns = new Columns(1, 4 * KIB);
  #nextSlot = 0;

  constructor({ ringSectors = 29, copyBytes = 64 * KIB } = {}) {
    this.geometry = {
      blockBytes: 4 * KIB,
      slots: 10_000,
      dataOffsetBytes: RING_OFFSET_BYTES + ringSectors * SECTOR_BYTES,
    };
    this.ssd = Buffer.alloc(this.geometry.dataOffsetBytes);
    this.store = new MemoryStore(this.geometry, 2, copyBytes);
    for (const name of ['writeCopy', 'save']) {
      const original = this.store[name].bind(this.store);
      this.store[name] = (...parameters) => this.#call(name).then(() => original(...parameters));
    }
    const works = (name) =>
      this.#call(name).then(
        () => true,
        () => false,
      );
    const writeAt = async (offsetBytes, bytes) => {
      this.ringWrites.push(offsetBytes);
      this.ssd.set(bytes, offsetBytes);
      return true;
    };
    this.device = {
      hasFailed: false,
      isBypassed: false,
      readAt: (offsetBytes, into) => this.#call('read').then(() => void this.ssd.copy(into, 0, offsetBytes)),
      writeAt,
      writeAndSync: (offsetBytes, bytes) => writeAt(offsetBytes, bytes).then(() => works('sync')),
      sync: () => works('sync'),
      confirm: async ({ slot }, rewrites) => {
        if (rewrites) this.rewrittenSlots.push(slot);
        return this.slots.get(slot) ?? 'intact';
      },
      syncConfirmed: () => works('sync'),
    };
  }

  /** Abandons the running journal, as a kill would. */
  async restart(onIncompleteJournal) {
    const onRollBack = async (volumeId) => void this.rolledBack.push(volumeId);
    const events = { onRollBack, onIncompleteJournal };
    this.recovered = await recoverJournal(this.store, this.geometry, this.device, [VOLUME_ID], events);
    this.journal = new Journal(this.#columns, this.device, this.geometry, this.recovered, (keys) => {
      this.keysInDoubt = keys;
    });
    return this;
  }

  /** Returns the slot that the block is given. */
  set(block, state = MAPPED | DIRTY) {
    this.#columns.slots[0] = this.#nextSlot++;
    this.#record('recordSet', block, state);
    return this.#columns.slots[0];
  }

  markClean(block) {
    this.#record('recordClean', block, MAPPED);
  }

  drop(block) {
    this.#record('recordDrop', block, MAPPED);
  }

  /** Writes and flushes each block in turn. */
  async commit(first, count = 1) {
    for (let block = first; block < first + count; block++) {
      this.set(block);
      await this.journal.trusted();
    }
  }

  /** Lets the store learn that the volume has dirty blocks, and forgets the calls so far. */
  async warmUp() {
    await this.commit(9999);
    await this.journal.sealed();
    this.calls = [];
    return this;
  }

  /** Returns a function that says how the promise stands once nothing more happens. */
  watch(promise) {
    let outcome = 'waiting';
    promise.then(
      () => (outcome = 'done'),
      () => (outcome = 'failed'),
    );
    return () => settle().then(() => outcome);
  }

  async release(name) {
    this.held.delete(name);
    for (const resume of this.#waiting.splice(0)) resume();
    await settle();
  }

  count(name) {
    return this.calls.filter((call) => call === name).length;
  }

  /** The copy keeps nothing unless it is put back. */
  cutPower() {
    this.store.copy.fill(0);
    this.store.pageCacheId += '+';
  }

  /** By block, each [state, slot]. */
  async entries() {
    const entries = [...(await entriesIn(this.store))].filter(([key]) => key !== keyOf(9999));
    return new Map(entries.map(([key, entry]) => [key - keyOf(0), entry.slice(0, 2)]));
  }

  #record(method, block, state) {
    this.#columns.keys[0] = keyOf(block);
    this.#columns.states[0] = state;
    this.journal[method](0);
  }

  async #call(name) {
    this.calls.push(name);
    while (this.held.has(name)) await new Promise((resume) => this.#waiting.push(resume));
    if (this.failing.has(name)) throw new IoError('EIO', `${name} is broken`);
  }
}

export async function startJournal(options) {
  return (await new JournalRig(options).restart()).warmUp();
}
