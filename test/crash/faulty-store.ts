import { MemoryStore } from '../../src/mapping/memory-store.js';
import { INJECTED } from './life.js';

/** The state disk: a store whose saves are atomic, and the file of the journal's copy, which is never synced. */
export class FaultyStore extends MemoryStore {
  faults = { append: 0, sync: 0, read: 0 };
  /** The file after the last power cut, and the writes since. */
  #durableCopy;
  #copyWrites = [];

  constructor({ geometry, segments, copyBytes }, random) {
    super(geometry, segments, copyBytes);
    this.random = random;
    this.#durableCopy = this.copy.slice();
  }

  storeFor(life) {
    const { random } = this;
    // A start that cannot use the state disk ends with an error.
    const fails = (fault) => life.hasOpened && random.chance(this.faults[fault]);
    let hasFailedSync = false;
    return {
      segments: this.segments,
      copyBytes: this.copyBytes,
      pageCacheId: this.pageCacheId,
      readState: () => this.readState(),
      readCopy: () => life.operate(0.1, () => this.readCopy()),
      readTail: () => life.operate(0.1, () => this.readTail()),
      readSegment: (index) =>
        life.operate(random.pick([0.1, life.loadsSlowly ? 300 : 10]), () => {
          if (fails('read')) throw INJECTED;
          return this.readSegment(index);
        }),
      writeCopy: (offsetBytes, bytes) =>
        life.operate(0.05, () => {
          const isShort = fails('append');
          const written = new Uint8Array(isShort ? bytes.subarray(0, random.below(bytes.length)) : bytes);
          this.copy.set(written, offsetBytes);
          this.#copyWrites.push([written, offsetBytes]);
          if (isShort) throw INJECTED;
        }),
      save: (batches, run) =>
        life.operate(random.pick([0.2, 2, 10]), () => {
          if (hasFailedSync || fails('append')) throw INJECTED;
          hasFailedSync = fails('sync');
          const saved = hasFailedSync && random.chance(0.5) ? undefined : this.save(batches, run);
          if (hasFailedSync) throw INJECTED;
          return saved;
        }),
    };
  }

  /** Each sector of the copy is left as after some write, or garbled if it has been written at all. */
  cutPower() {
    const { random, copy, copyBytes } = this;
    const writes = this.#copyWrites.splice(0);
    const sectorBytes = copyBytes < 8192 ? 512 : 4096;
    const [mixChance, garbleChance] = [random.pick([0, 0, 0.5]), random.pick([0, 0, 0.3, 1])];
    const older = this.#durableCopy;
    const kept = random.pick([0, writes.length, random.below(writes.length + 1)]);
    for (const [bytes, offsetBytes] of writes.slice(0, kept)) older.set(bytes, offsetBytes);
    const sectors = writes.flatMap(([{ length }, at]) =>
      [at, at + length - 1].map((byte) => Math.floor(byte / sectorBytes)),
    );
    for (const sector of new Set(sectors)) {
      const [start, end] = [Math.max(0, sector) * sectorBytes, (sector + 1) * sectorBytes];
      if (random.chance(garbleChance)) older.fill(0x6b, start, end);
      else if (random.chance(mixChance)) older.set(copy.subarray(start, end), start);
    }
    copy.set(older);
    this.pageCacheId += '+';
  }

  /** Whether the last run's copy has been through a power cut. */
  get hasLostPower() {
    const { run } = this.readState();
    return run !== undefined && run.pageCacheId !== this.pageCacheId;
  }
}
