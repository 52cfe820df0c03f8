import { RING_OFFSET_BYTES } from '../../src/mapping/ring.js';
import { INJECTED } from './life.js';
import { fillWithStamps, SECTOR, sectorsIn, stampsIn } from './stamps.js';

const GARBAGE = 0x6b6b6b6b;

/**
 * A disk with a volatile write cache. A power cut keeps any version of each unsynced sector. A sector is a stamp, or
 * in an SSD's header and ring its very bytes.
 */
export class FaultyDisk {
  /** Chances per operation. */
  faults = { read: 0, write: 0, flush: 0 };
  failedFlushes = 0;
  changes = 0;
  /** The sectors that a failed sync has forgotten: they read as written, until the power goes. */
  forgotten = new Set();
  /** Set for an SSD. */
  #geometry;
  #newestSlotSector;
  #durable = new Map();
  #visible = new Map();
  #unsynced = [];
  #writing = new Set();

  constructor(sizeBytes, typicalMs, random, initialStamp) {
    Object.assign(this, { sizeBytes, typicalMs, random, initialStamp });
  }

  /** Its physical sectors are larger, and a power cut may garble any that was being written, as a whole. */
  static ssd(geometry, random) {
    const disk = new FaultyDisk(geometry.dataOffsetBytes + geometry.slots * geometry.blockBytes, 0.2, random, () => 0);
    disk.#geometry = geometry;
    return disk;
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
        const [first, count] = this.#physicalSectorOf(record.firstSector);
        if (first !== record.firstSector || record.stamps.length % count !== 0) {
          this.misuse ??= `a write at ${offsetBytes} covers part of a physical sector`;
        }
        this.#unsynced.push(record);
        this.changes++;
        if (offsetBytes >= this.#geometry?.dataOffsetBytes) this.#newestSlotSector = record.firstSector;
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
      write: (offsetBytes, data) =>
        write(offsetBytes, () =>
          offsetBytes < (this.#geometry?.dataOffsetBytes ?? 0) ? sectorsIn(data) : stampsIn(data),
        ),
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
    if (this.#geometry && this.random.chance(0.4)) {
      for (const { firstSector, stamps } of this.#unsynced) {
        const index = this.random.below(stamps.length);
        if (stamps[index] === undefined || this.random.chance(0.5)) continue;
        const [first, count] = this.#physicalSectorOf(firstSector + index);
        this.#apply({ firstSector: first, stamps: new Array(count).fill(GARBAGE) }, this.#durable, 1);
      }
    }
    this.#unsynced = [];
    this.forgotten.clear();
    this.#visible = new Map(this.#durable);
  }

  /** Changes what a power cut would leave in a sector, and returns what that was. */
  swapDurable(sector, stamp) {
    const old = this.#durable.get(sector) ?? this.initialStamp(sector);
    this.#durable.set(sector, stamp);
    return old;
  }

  /** Returns the stamps of the sectors that may share a slot with the one it has damaged. */
  flipBit() {
    const { random } = this;
    const { dataOffsetBytes, blockBytes } = this.#geometry;
    const inRing = dataOffsetBytes > RING_OFFSET_BYTES && random.chance(0.2);
    const [start, end] = inRing ? [RING_OFFSET_BYTES, dataOffsetBytes] : [dataOffsetBytes, this.sizeBytes];
    const isNewest = !inRing && this.#newestSlotSector !== undefined && random.chance(0.2);
    const sector = isNewest ? this.#newestSlotSector : start / SECTOR + random.below((end - start) / SECTOR);
    const reach = inRing ? 0 : blockBytes / SECTOR;
    const near = Array.from({ length: 2 * reach }, (_, index) => this.stampAt(sector - reach + index));
    let flipped = this.stampAt(sector);
    if (typeof flipped === 'number') flipped ^= 1 << random.below(32);
    else {
      flipped = flipped.slice();
      flipped[random.below(SECTOR)] ^= 1 << random.below(8);
    }
    this.#visible.set(sector, flipped);
    this.#durable.set(sector, flipped);
    return near.filter((stamp) => typeof stamp === 'number');
  }

  /** Its first sector, and how many it has. A write of part of one could tear the rest. */
  #physicalSectorOf(sector) {
    if (!this.#geometry) return [sector, 1];
    const { dataOffsetBytes, ringSectorBytes } = this.#geometry;
    const [start, bytes] =
      sector * SECTOR < dataOffsetBytes ? [RING_OFFSET_BYTES, ringSectorBytes] : [dataOffsetBytes, 4096];
    return [sector - ((sector * SECTOR - start) % bytes) / SECTOR, bytes / SECTOR];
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
        if (fails) this.forgotten.add(sector);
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
