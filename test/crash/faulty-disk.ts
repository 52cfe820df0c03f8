import { INJECTED } from './life.js';
import { fillWithStamps, SECTOR, stampsIn } from './stamps.js';

/** A disk with a volatile write cache. A power cut keeps any version of each unsynced sector. */
export class FaultyDisk {
  /** Chances per operation. */
  faults = { read: 0, write: 0, flush: 0 };
  failedFlushes = 0;
  changes = 0;
  /** A write of part of one could tear the rest. */
  physicalSectorBytes = SECTOR;
  #durable = new Map();
  #visible = new Map();
  #unsynced = [];
  #writing = new Set();

  constructor(sizeBytes, typicalMs, random, initialStamp) {
    Object.assign(this, { sizeBytes, typicalMs, random, initialStamp });
  }

  get isSynced() {
    return this.#unsynced.length === 0;
  }

  stampAt(sector) {
    return this.#visible.get(sector) ?? this.initialStamp(sector);
  }

  deviceFor(life) {
    const write = async (offsetBytes, stampsNow) => {
      const fails = this.random.chance(this.faults.write);
      const record = { firstSector: offsetBytes / SECTOR, stamps: [], isFinished: false };
      const writing = life.operate(this.typicalMs, () => {
        record.stamps = stampsNow().map((stamp) => (fails && this.random.chance(0.5) ? undefined : stamp));
        this.#check(offsetBytes, record.stamps.length * SECTOR);
        if ((offsetBytes | (record.stamps.length * SECTOR)) % this.physicalSectorBytes !== 0) {
          this.misuse ??= `a write at ${offsetBytes} covers part of a physical sector`;
        }
        this.#unsynced.push(record);
        this.changes++;
        this.#apply(record, this.#visible, 1);
      });
      this.#writing.add(writing);
      await writing.finally(() => this.#writing.delete(writing));
      record.isFinished = true;
      if (fails) throw INJECTED;
    };
    return {
      sizeBytes: this.sizeBytes,
      read: (offsetBytes, into) =>
        life.operate(this.typicalMs, () => {
          this.#check(offsetBytes, into.length);
          if (this.random.chance(this.faults.read)) throw INJECTED;
          fillWithStamps(into, (sector) => this.stampAt(offsetBytes / SECTOR + sector));
        }),
      write: (offsetBytes, data) => write(offsetBytes, () => stampsIn(data)),
      writeZeroes: (offsetBytes, lengthBytes) => write(offsetBytes, () => new Array(lengthBytes / SECTOR).fill(0)),
      // It frees some sectors and keeps others.
      trim: (offsetBytes, lengthBytes) =>
        write(offsetBytes, () =>
          Array.from({ length: lengthBytes / SECTOR }, () => this.random.pick([0, 0, undefined])),
        ),
      flush: () => {
        const covered = this.#unsynced.filter((record) => record.isFinished);
        return life.operate(2 * this.typicalMs, () => this.#sync(covered));
      },
    };
  }

  /** Like a real device, it waits for writes that the engine has given up. */
  async close() {
    await Promise.allSettled(this.#writing);
  }

  /** The kernel finishes the writes of a killed process. */
  kill() {
    for (const record of this.#unsynced) record.isFinished = true;
  }

  cutPower() {
    const keepChance = this.random.pick([0, 0.5, 0.9, 1]);
    const tears = this.random.chance(0.5);
    for (const record of this.#unsynced) {
      if (tears) this.#apply(record, this.#durable, keepChance);
      else if (this.random.chance(keepChance)) this.#apply(record, this.#durable, 1);
    }
    this.#unsynced = [];
    this.#visible = new Map(this.#durable);
  }

  /** Changes what a power cut would leave in a sector, and returns what that was. */
  swapDurable(sector, stamp) {
    const old = this.#durable.get(sector) ?? this.initialStamp(sector);
    this.#durable.set(sector, stamp);
    return old;
  }

  flipBit() {
    const sector = this.random.below(this.sizeBytes / SECTOR);
    const flipped = this.stampAt(sector) ^ (1 << this.random.below(32));
    this.#visible.set(sector, flipped);
    this.#durable.set(sector, flipped);
  }

  /** As in Linux, a failed sync forgets the writes that it could not make: the next one succeeds without them. */
  #sync(covered) {
    const fails = this.random.chance(this.faults.flush);
    const settled = fails ? [...this.#unsynced] : covered;
    const overwritten = new Set();
    for (const record of this.#unsynced.toReversed()) {
      const isSettled = settled.includes(record);
      record.stamps.forEach((stamp, index) => {
        const sector = record.firstSector + index;
        if (stamp === undefined) return;
        if (overwritten.has(sector)) record.stamps[index] = undefined;
        else if (isSettled && !fails) overwritten.add(sector);
      });
    }
    for (const record of this.#unsynced)
      if (settled.includes(record)) this.#apply(record, this.#durable, fails ? 0.3 : 1);
    this.#unsynced = this.#unsynced.filter((record) => !settled.includes(record));
    if (!fails) return;
    this.failedFlushes++;
    throw INJECTED;
  }

  #apply({ firstSector, stamps }, sectors, chance) {
    stamps.forEach((stamp, index) => {
      if (stamp !== undefined && (chance === 1 || this.random.chance(chance))) sectors.set(firstSector + index, stamp);
    });
  }

  #check(offsetBytes, lengthBytes) {
    const isInside = offsetBytes >= 0 && offsetBytes % SECTOR === 0 && offsetBytes + lengthBytes <= this.sizeBytes;
    if (!isInside) this.misuse ??= `${lengthBytes} bytes at ${offsetBytes} are outside the disk`;
  }
}
