import { IoError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { KIB } from '../../base/units.js';
import { DIRTY } from '../../mapping/columns.js';
import { forEachSectorRun } from '../core/sectors.js';
import { yieldAfter } from '../core/yielding.js';
import type { Uses } from '../parts.js';
import { SHARE_OF_SLOW_VOLUME } from '../tuning.js';
import { type Hold, Mutex } from '../volume/range-lock.js';
import type { ByteRange, Volume } from '../volume/volume.js';

/** The volume's own copy, or what a client would read. */
export type Copy = 'volume' | 'newest';

/** `overtaken`: the range has been written since it was found bad, and needs no repair. */
export type Repair = 'repaired' | 'overtaken' | 'not_cached' | 'cached_copy_bad';

/** Looks at a volume in the background. The tiers, their policies and the volume's measured costs hear nothing of it. */
export interface Inspector {
  isDirty(range: ByteRange): boolean;
  /**
   * Yields to clients, reads with no lock, and lends the bytes to `use`. A part of them is settled if it is one version
   * and the latest: it was not written meanwhile, nor dirty if the volume's copy was asked for.
   */
  read(
    range: ByteRange,
    copy: Copy,
    signal: AbortSignal,
    use: (bytes: Uint8Array, isSettled: (part: ByteRange) => boolean) => void,
  ): Promise<void>;
  /** Durably rewrites ranges from their clean copy on the SSD, if `isSound` accepts that, joined in their order. */
  repair(ranges: readonly ByteRange[], isSound: (copy: Uint8Array) => boolean): Promise<Repair>;
}

/** Clients count as busy for this long after a request. */
const BUSY_MS = 400;
/** The share of the time taken while others use the volume, and while clients only hit, and need the processors. */
const SHARE_OF_BUSY_VOLUME = 1 / 32;
const SHARE_OF_BUSY_CACHE = 1 / 4;
/** The SSD is read a little at a time, so that hits do not queue behind it. */
const LOAD_STEP_BYTES = 128 * KIB;

export class VolumeInspector implements Inspector {
  /** All inspections of a volume share one allowance of its time. */
  private readonly turns = new Mutex();
  /** The ends of the last two reads, the older first. */
  private underWay: Promise<unknown>[] = [];
  private lastStep = { startMs: 0, endMs: 0 };
  private lastWrite = { count: 0, seenMs: Number.NEGATIVE_INFINITY };

  constructor(
    private readonly parts: Uses<
      'clock' | 'tasks' | 'blockBytes' | 'volumes' | 'table' | 'ssd' | 'loader' | 'restorer'
    >,
    private readonly volume: Volume,
  ) {}

  isDirty(range: ByteRange): boolean {
    const { table } = this.parts;
    return this.keysOf(range).some((key) => table.is(table.find(key), DIRTY));
  }

  read(
    range: ByteRange,
    copy: Copy,
    signal: AbortSignal,
    use: (bytes: Uint8Array, isSettled: (part: ByteRange) => boolean) => void,
  ): Promise<void> {
    const { clock, tasks, restorer } = this.parts;
    const begin = async (): Promise<{ bytes: Uint8Array; reading: Promise<Set<number>> }> => {
      // An idle volume is sent its next read early, so that its disk does not wait out the link.
      await this.underWay.at(-2);
      if (this.share() < 1) await this.underWay.at(-1);
      await yieldAfter(this.parts, this.lastStep, () => (signal.aborted ? 1 : this.share()));
      signal.throwIfAborted();
      const startMs = clock.nowMs();
      const bytes = ioBuffers.take(range.lengthBytes);
      const reading = this.readWatching(range.offsetBytes, bytes, copy);
      const noteEnd = (): void => {
        this.lastStep = { startMs, endMs: clock.nowMs() };
      };
      this.underWay = [...this.underWay.slice(-1), reading.then(noteEnd, noteEnd)];
      return { bytes, reading };
    };
    return tasks.run(async () => {
      // Until then a dirty block may not be known as one.
      if (!restorer.isDone) await restorer.loadAll();
      const { bytes, reading } = await this.turns.run(begin);
      try {
        const unsettled = await reading;
        use(bytes, (part) => unsettled.size === 0 || !this.keysOf(part).some((key) => unsettled.has(key)));
      } finally {
        ioBuffers.give(bytes);
      }
    });
  }

  /**
   * The clean copy is what the volume ought to hold already. So whatever part of this write survives a crash, no read
   * changes, and the mapping need not be told.
   */
  repair(ranges: readonly ByteRange[], isSound: (copy: Uint8Array) => boolean): Promise<Repair> {
    const keys = ranges.flatMap((range) => this.keysOf(range));
    return this.parts.tasks.run(async () => {
      await this.parts.restorer.loadAll();
      const buffer = ioBuffers.take(ranges.reduce((sum, { lengthBytes }) => sum + lengthBytes, 0));
      const hold = this.volume.lock(Math.min(...keys), Math.max(...keys) - Math.min(...keys) + 1);
      try {
        await hold.turn;
        return await this.rewrite(ranges, buffer, isSound);
      } finally {
        this.volume.unlock(hold);
        ioBuffers.give(buffer);
      }
    });
  }

  private share(): number {
    const { home } = this.volume;
    const nowMs = this.parts.clock.nowMs();
    if (this.volume.costs.isSlow) return SHARE_OF_SLOW_VOLUME;
    // Writers may be waiting for the cleaner, so its writes count too.
    const { writes } = home.meter.snapshot();
    if (writes !== this.lastWrite.count) this.lastWrite = { count: writes, seenMs: nowMs };
    if (nowMs - Math.max(home.lastClientIoMs, this.lastWrite.seenMs) < BUSY_MS) return SHARE_OF_BUSY_VOLUME;
    return this.parts.volumes.some(({ lastRequestMs }) => nowMs - lastRequestMs < BUSY_MS) ? SHARE_OF_BUSY_CACHE : 1;
  }

  /** Returns the keys of the blocks that may not be their latest version, whole. */
  private async readWatching(offsetBytes: number, into: Uint8Array, copy: Copy): Promise<Set<number>> {
    const { table } = this.parts;
    const { volume } = this;
    const keys = this.keysOf({ offsetBytes, lengthBytes: into.length });
    const dirty = keys.filter((key) => table.is(table.find(key), DIRTY));
    const unsettled = new Set(copy === 'volume' ? dirty : []);
    const watcher = ({ key, endKey }: Hold): void => {
      const end = Math.min(endKey, keys[0] + keys.length);
      for (let next = Math.max(key, keys[0]); next < end; next++) unsettled.add(next);
    };
    volume.watchers.push(watcher);
    try {
      const isCached = copy === 'newest' && keys.every((key) => table.find(key) >= 0);
      if (!isCached || (await this.load(keys, offsetBytes, into)).loadedBytes < into.length) {
        await volume.home.inspect(offsetBytes, into);
        // A dirty block that does not load may have been cleaned after the volume was read.
        const missing = copy === 'newest' ? (await this.load(keys, offsetBytes, into)).missing : undefined;
        for (const key of dirty) if (missing?.has(key)) unsettled.add(key);
      }
    } finally {
      volume.watchers.splice(volume.watchers.indexOf(watcher), 1);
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
    const { table, ssd, loader, blockBytes } = this.parts;
    const result = { loadedBytes: 0, missing: new Set(keys) };
    const blocks = ioBuffers.take(LOAD_STEP_BYTES);
    try {
      for (let first = 0; first < keys.length; first += blocks.length / blockBytes) {
        const versions = keys
          .slice(first, first + blocks.length / blockBytes)
          .map((key) => table.find(key))
          .filter((entry) => entry >= 0)
          .map((entry, index) => table.versionOf(entry, index * blockBytes));
        const undelivered = versions.length > 0 ? await ssd.load(versions, blocks) : [];
        loader.condemn(undelivered);
        for (const { key, gaps, positionBytes } of versions.filter((version) => !undelivered.includes(version))) {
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
    const { home } = this.volume;
    if (home.lostWrites) throw home.lostWrites;
    if (ranges.some((range) => this.isDirty(range))) return 'overtaken';
    const pieces: { offsetBytes: number; data: Uint8Array }[] = [];
    let positionBytes = 0;
    for (const range of ranges) {
      const { offsetBytes, lengthBytes } = range;
      const data = copy.subarray(positionBytes, positionBytes + lengthBytes);
      if ((await this.load(this.keysOf(range), offsetBytes, data)).loadedBytes < lengthBytes) return 'not_cached';
      pieces.push({ offsetBytes, data });
      positionBytes += lengthBytes;
    }
    if (!isSound(copy)) return 'cached_copy_bad';
    const isAtHome = async (): Promise<boolean> =>
      (await Promise.all(pieces.map(({ offsetBytes, data }) => this.holds(offsetBytes, data)))).every(Boolean);
    if (await isAtHome()) return 'overtaken';

    const { syncFailures } = home;
    for (const { offsetBytes, data } of pieces) await home.writeCopy(offsetBytes, data);
    await home.sync();
    if (home.syncFailures !== syncFailures) throw new IoError('EIO', 'a sync of the volume failed');
    if (!(await isAtHome())) throw new IoError('EIO', 'the volume did not keep what was written');
    return 'repaired';
  }

  private async holds(offsetBytes: number, data: Uint8Array): Promise<boolean> {
    const found = ioBuffers.take(data.length);
    try {
      await this.volume.home.inspect(offsetBytes, found);
      return Buffer.compare(found, data) === 0;
    } catch {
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
