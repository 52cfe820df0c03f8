import { panicIfBug } from '../../base/assert.js';
import { Mutex } from '../../base/async/mutex.js';
import { IoError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { KIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import { forEachSectorRun } from '../core/sectors.js';
import type { LockedRange } from '../volume/range-lock.js';
import type { ByteRange, Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';
import { shareOf, throttle } from './throttle.js';

/** The volume's own copy, or what a client would read. */
export type Copy = 'volume' | 'newest';

/** `overtaken`: the range has been written since it was found bad, and needs no repair. */
export type Repair = 'repaired' | 'overtaken' | 'not_cached' | 'cached_copy_bad';

/** Clients count as busy for this long after a request. */
const BUSY_MS = 400;
/** The share of the time taken while others use the volume, and while clients only hit, and need the processors. */
const SHARE_OF_BUSY_VOLUME = 1 / 32;
const SHARE_OF_BUSY_CACHE = 1 / 4;
/** The SSD is read a little at a time, so that hits do not queue behind it. */
const LOAD_STEP_BYTES = 128 * KIB;

/** Reads a volume in the background for `verify` and `scan`, without affecting the policies or the measured costs. */
export class Inspector {
  /** All inspections of a volume share one allowance of its time. */
  private readonly pacing = new Mutex();
  /** The ends of the last two reads, the older first. */
  private underWay: Promise<unknown>[] = [];
  private lastStep = { startMs: 0, endMs: 0 };
  private lastWrite = { count: 0, seenMs: Number.NEGATIVE_INFINITY };

  constructor(
    private readonly parts: EngineParts,
    private readonly volume: Volume,
  ) {}

  isDirty(range: ByteRange): boolean {
    const { table } = this.parts;
    return this.keysOf(range).some((key) => table.is(table.find(key), DIRTY));
  }

  /**
   * Yields to clients, reads with no lock, and lends the bytes to `use`. A part of them is settled if it is one version
   * and the latest: it was not written meanwhile, nor dirty if the backing disk's copy was asked for.
   */
  read(
    range: ByteRange,
    copy: Copy,
    signal: AbortSignal,
    use: (bytes: Uint8Array, isSettled: (part: ByteRange) => boolean) => void,
  ): Promise<void> {
    const { context, mappingLoader } = this.parts;
    const { clock, tasks } = context;
    const begin = async (): Promise<{ bytes: Uint8Array; reading: Promise<Set<number>> }> => {
      // An idle volume is sent its next read early, so that its disk does not wait out the link.
      await this.underWay.at(-2);
      if (this.share() < 1) await this.underWay.at(-1);
      await throttle(context, this.lastStep, () => (signal.aborted ? 1 : this.share()));
      signal.throwIfAborted();
      const startMs = clock.nowMs();
      const bytes = ioBuffers.take(range.lengthBytes);
      const reading = tasks.run(() => this.readWatching(range.offsetBytes, bytes, copy));
      const noteEnd = (): void => {
        this.lastStep = { startMs, endMs: clock.nowMs() };
      };
      this.underWay = [...this.underWay.slice(-1), reading.then(noteEnd, noteEnd)];
      return { bytes, reading };
    };
    return tasks.track(async () => {
      // Until then a dirty block may not be known as one.
      if (!mappingLoader.isDone) await mappingLoader.loadAll();
      const { bytes, reading } = await this.pacing.run(begin);
      try {
        const unsettled = await reading;
        use(bytes, (part) => unsettled.size === 0 || !this.keysOf(part).some((key) => unsettled.has(key)));
      } finally {
        ioBuffers.give(bytes);
      }
    });
  }

  /**
   * Durably rewrites ranges from their clean copy on the SSD, if `isSound` accepts those bytes joined in their order.
   * The clean copy is what the volume ought to hold already. So whatever part of this write survives a crash, no read
   * changes, and the mapping need not be told.
   */
  repair(ranges: readonly ByteRange[], isSound: (copy: Uint8Array) => boolean): Promise<Repair> {
    const keys = ranges.flatMap((range) => this.keysOf(range));
    return this.parts.context.tasks.track(async () => {
      await this.parts.mappingLoader.loadAll();
      const buffer = ioBuffers.take(ranges.reduce((sum, { lengthBytes }) => sum + lengthBytes, 0));
      const lock = this.volume.lockForWrite(Math.min(...keys), Math.max(...keys) - Math.min(...keys) + 1);
      try {
        await lock.granted;
        return await this.rewrite(ranges, buffer, isSound);
      } finally {
        this.volume.unlock(lock);
        ioBuffers.give(buffer);
      }
    });
  }

  private share(): number {
    return shareOf(this.volume, this.usualShare());
  }

  private usualShare(): number {
    const { backing } = this.volume;
    const nowMs = this.parts.context.clock.nowMs();
    // Writers may be waiting for the cleaner, so its writes count too.
    const { writes } = backing.timer.snapshot();
    if (writes !== this.lastWrite.count) this.lastWrite = { count: writes, seenMs: nowMs };
    if (nowMs - Math.max(backing.lastClientIoMs, this.lastWrite.seenMs) < BUSY_MS) return SHARE_OF_BUSY_VOLUME;
    return this.parts.volumes.some(({ lastRequestMs }) => nowMs - lastRequestMs < BUSY_MS) ? SHARE_OF_BUSY_CACHE : 1;
  }

  /** Returns the keys of the blocks that may not be their latest version, whole. */
  private async readWatching(offsetBytes: number, into: Uint8Array, copy: Copy): Promise<Set<number>> {
    const { table } = this.parts;
    const { volume } = this;
    const keys = this.keysOf({ offsetBytes, lengthBytes: into.length });
    const dirty = keys.filter((key) => table.is(table.find(key), DIRTY));
    const unsettled = new Set(copy === 'volume' ? dirty : []);
    const watcher = ({ key, endKey }: LockedRange): void => {
      const end = Math.min(endKey, keys[0] + keys.length);
      for (let next = Math.max(key, keys[0]); next < end; next++) unsettled.add(next);
    };
    const stopWatching = volume.watchWrites(watcher);
    try {
      const isCached = copy === 'newest' && keys.every((key) => table.find(key) >= 0);
      if (!isCached || (await this.load(keys, offsetBytes, into)).loadedBytes < into.length) {
        await volume.backing.readSorted(offsetBytes, into);
        // A dirty block that does not load may have been cleaned after the volume was read.
        const missing = copy === 'newest' ? (await this.load(keys, offsetBytes, into)).missing : undefined;
        for (const key of dirty) if (missing?.has(key)) unsettled.add(key);
      }
    } finally {
      stopWatching();
    }
    for (const key of keys) if (volume.isBeingWritten(key)) unsettled.add(key);
    return unsettled;
  }

  /** Lays the sectors that the SSD has of these blocks over a buffer that starts at `offsetBytes`. */
  private async load(
    keys: readonly number[],
    offsetBytes: number,
    into: Uint8Array,
  ): Promise<{ loadedBytes: number; missing: Set<number> }> {
    const { table, ssdReader } = this.parts;
    const { blockBytes } = this.parts.context;
    const result = { loadedBytes: 0, missing: new Set(keys) };
    const blocks = ioBuffers.take(LOAD_STEP_BYTES);
    try {
      for (let first = 0; first < keys.length; first += blocks.length / blockBytes) {
        const versions = keys
          .slice(first, first + blocks.length / blockBytes)
          .map((key) => table.find(key))
          .filter((entry) => entry >= 0)
          .map((entry, index) => table.versionOf(entry, index * blockBytes));
        for (const { key, gaps, positionBytes } of (await ssdReader.read(versions, blocks)).delivered) {
          const at = this.volume.offsetOf(key) - offsetBytes;
          result.missing.delete(key);
          forEachSectorRun(gaps, false, blockBytes, (startBytes, endBytes) => {
            const [start, end] = [Math.max(startBytes, -at), Math.min(endBytes, into.length - at)];
            if (start >= end) return;
            into.set(blocks.subarray(positionBytes + start, positionBytes + end), at + start);
            result.loadedBytes += end - start;
          });
        }
      }
      return result;
    } finally {
      ioBuffers.give(blocks);
    }
  }

  /** Under the lock, clean blocks stay clean, and no write to them is on its way to the volume. */
  private async rewrite(
    ranges: readonly ByteRange[],
    copy: Uint8Array,
    isSound: (copy: Uint8Array) => boolean,
  ): Promise<Repair> {
    const { backing } = this.volume;
    if (backing.lostWrites) throw backing.lostWrites;
    if (ranges.some((range) => this.isDirty(range))) return 'overtaken';
    const copies: { offsetBytes: number; data: Uint8Array }[] = [];
    let positionBytes = 0;
    for (const range of ranges) {
      const { offsetBytes, lengthBytes } = range;
      const data = copy.subarray(positionBytes, positionBytes + lengthBytes);
      if ((await this.load(this.keysOf(range), offsetBytes, data)).loadedBytes < lengthBytes) return 'not_cached';
      copies.push({ offsetBytes, data });
      positionBytes += lengthBytes;
    }
    if (!isSound(copy)) return 'cached_copy_bad';
    const isOnDisk = async (): Promise<boolean> =>
      (await Promise.all(copies.map(({ offsetBytes, data }) => this.holds(offsetBytes, data)))).every(Boolean);
    if (await isOnDisk()) return 'overtaken';

    await backing.writeCopiesDurably(async () => {
      for (const { offsetBytes, data } of copies) await backing.writeCopy(offsetBytes, data);
    });
    if (!(await isOnDisk())) throw new IoError('EIO', 'the volume did not keep what was written');
    return 'repaired';
  }

  private async holds(offsetBytes: number, data: Uint8Array): Promise<boolean> {
    const found = ioBuffers.take(data.length);
    try {
      await this.volume.backing.readSorted(offsetBytes, found);
      return Buffer.compare(found, data) === 0;
    } catch (error) {
      // A sector that cannot be read needs the repair as much as one that is wrong.
      panicIfBug(error);
      return false;
    } finally {
      ioBuffers.give(found);
    }
  }

  private keysOf({ offsetBytes, lengthBytes }: ByteRange): number[] {
    const keys: number[] = [];
    const lastKey = this.volume.keyAt(offsetBytes + lengthBytes - 1);
    for (let key = this.volume.keyAt(offsetBytes); key <= lastKey; key++) keys.push(key);
    return keys;
  }
}
