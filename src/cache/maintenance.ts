import { UserError } from '../base/errors.js';
import type { BlockDevice } from '../base/io/block-device.js';
import { BLOCKS_PER_VOLUME, blockKey, blockOf, volumeIdOf } from '../base/io/block-key.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { KIB, MIB } from '../base/units.js';
import { DIRTY, MAPPED } from '../mapping/columns.js';
import { SEGMENT_RUN_KEYS } from '../mapping/segment.js';
import { PLAIN } from '../mapping/shape.js';
import type { Footprint } from './admin/inventory.js';
import type { ScrubReport } from './admin/scrub.js';
import { forEachSectorRun, NO_GAPS } from './core/sectors.js';
import type { Progress } from './core/tasks.js';
import { pause, yieldAfter } from './core/yielding.js';
import type { Fetcher } from './fill/fetcher.js';
import type { Uses } from './parts.js';
import { LOST, UNLOGGED, type Version } from './table/block-table.js';
import { SHARE_OF_SLOW_VOLUME } from './tuning.js';
import type { ByteRange, Volume } from './volume/volume.js';

/** Long walks stop after this many entries or keys, to let requests through. */
const STEP = 8192;
const SCRUB_STEP_BYTES = 256 * KIB;
const WARM_STEP_BYTES = MIB;
const CANDIDATES_PER_SAMPLE = 256;

/** The operator's walks over the cache. All of them run beside clients. */
export class Maintenance {
  constructor(
    private readonly parts: Uses<
      'clock' | 'tasks' | 'blockBytes' | 'volumes' | 'table' | 'ram' | 'ssd' | 'loader' | 'residency' | 'restorer'
    >,
    private readonly fetcher: Fetcher,
  ) {}

  async scrub(progress?: Progress): Promise<ScrubReport> {
    const { parts } = this;
    const { table, blockBytes } = parts;
    const report = { checkedBlocks: 0, droppedBlocks: 0, lostBlocks: 0 };
    const totalBytes = table.total.cached * blockBytes;
    const buffer = ioBuffers.take(SCRUB_STEP_BYTES);
    try {
      for (let entry = 0; entry < table.end; ) {
        const versions: Version[] = [];
        const endEntry = Math.min(entry + STEP, table.end);
        for (; entry < endEntry && versions.length * blockBytes < buffer.length; entry++) {
          if (table.is(entry, MAPPED)) versions.push(table.versionOf(entry, versions.length * blockBytes));
        }
        const startMs = parts.clock.nowMs();
        const undelivered = await parts.ssd.load(versions, buffer);
        if (parts.ssd.device.detour.isTaken) throw new UserError('The SSD does not answer.', 'See docs/recovery.md.');
        const badBlocks = undelivered.filter((version) => table.isCurrent(version)).length;
        const lostBlocks = parts.loader.condemn(undelivered).length;
        parts.loader.noteReadable(versions.filter((version) => !undelivered.includes(version)));
        report.checkedBlocks += versions.length;
        report.droppedBlocks += badBlocks - lostBlocks;
        report.lostBlocks += lostBlocks;
        progress?.(Math.min(report.checkedBlocks * blockBytes, totalBytes), totalBytes);
        await this.yieldAfter(startMs, Math.max(...parts.volumes.map((volume) => volume.lastRequestMs)));
      }
    } finally {
      ioBuffers.give(buffer);
    }
    return report;
  }

  async warm(volume: Volume, range: ByteRange): Promise<void> {
    const stepBlocks = WARM_STEP_BYTES / this.parts.blockBytes;
    const [firstKey, endKey] = this.keysOf(volume, range);
    for (let key = firstKey; key < endKey; key += stepBlocks) {
      const startMs = this.parts.clock.nowMs();
      await this.fetcher.warm(volume, key, Math.min(key + stepBlocks, endKey));
      await this.yieldAfter(startMs, volume.home.lastClientIoMs, volume);
    }
  }

  async footprint(volume: Volume, range: ByteRange): Promise<Footprint> {
    const { table, ssd, blockBytes } = this.parts;
    const [firstKey, endKey] = this.keysOf(volume, range);
    let [blocks, storedBytes] = [0, 0];
    const count = (entry: number, key: number): void => {
      if (entry < 0 || key < firstKey || key >= endKey) return;
      blocks++;
      storedBytes += ssd.storedBytesOf(entry);
    };
    if (endKey - firstKey > table.end) {
      await this.forEachEntry(MAPPED, count);
    } else {
      for (let key = firstKey; key < endKey; key++) {
        count(table.find(key), key);
        if (key % STEP === STEP - 1) await pause(this.parts, 0);
      }
    }
    const cachedBytes = Math.min(blocks * blockBytes, range.lengthBytes);
    return { cachedBytes, storedBytes: Math.min(Math.round(storedBytes), range.lengthBytes) };
  }

  refreshPins(): Promise<void> {
    const { parts } = this;
    return this.forEachEntry(MAPPED, (entry, key) => {
      const volume = parts.table.volumeOf(entry);
      if (volume) parts.residency.repin(entry, volume.accessTo('recovery', key, 1));
    });
  }

  async ranges(volumeId: number, which: 'dirty' | 'lost'): Promise<ByteRange[]> {
    const { table, blockBytes } = this.parts;
    const parts: ByteRange[] = [];
    await this.forEachEntry(which === 'lost' ? LOST : DIRTY, (entry, key) => {
      if (volumeIdOf(key) !== volumeId) return;
      const add = (startBytes: number, endBytes: number): void => {
        parts.push({ offsetBytes: blockOf(key) * blockBytes + startBytes, lengthBytes: endBytes - startBytes });
      };
      const gaps = table.columns.gapsOf(entry);
      if (gaps === NO_GAPS) add(0, blockBytes);
      else forEachSectorRun(gaps, false, blockBytes, add);
    });
    const merged: { offsetBytes: number; lengthBytes: number }[] = [];
    for (const part of parts.sort((one, other) => one.offsetBytes - other.offsetBytes)) {
      const last = merged[merged.length - 1];
      if (last && last.offsetBytes + last.lengthBytes === part.offsetBytes) last.lengthBytes += part.lengthBytes;
      else merged.push({ ...part });
    }
    return merged;
  }

  async discard(volumeId: number, which: 'clean' | 'lost' | 'all'): Promise<number> {
    const { table, residency, ram, ssd } = this.parts;
    const volume = this.parts.volumes.find((candidate) => candidate.id === volumeId);
    const firstKey = blockKey(volumeId, 0);
    let blocks = 0;
    const forget = async (): Promise<void> => {
      await this.forEachEntry(which === 'lost' ? LOST : MAPPED, (entry, key) => {
        if (volumeIdOf(key) !== volumeId || (which === 'clean' && table.is(entry, DIRTY))) return;
        residency.drop(entry);
        blocks++;
      });
      ram.forget(firstKey, firstKey + BLOCKS_PER_VOLUME);
    };
    const hold = volume?.lock(firstKey, BLOCKS_PER_VOLUME);
    try {
      await hold?.turn;
      await (volume ? volume.cleaning.run(forget) : forget());
    } finally {
      if (hold) volume?.unlock(hold);
    }
    await ssd.journal.sealed();
    return blocks;
  }

  /** Gives lost blocks another try at the next cleaning. */
  retryLost(volume: Volume): Promise<void> {
    const { table } = this.parts;
    return this.forEachEntry(LOST, (entry, key) => {
      if (key >= volume.firstKey && key < volume.endKey) table.change(entry, 0, LOST);
    });
  }

  async matchesVolume(volume: Volume, samples: number, from: Pick<BlockDevice, 'read'>): Promise<boolean> {
    const { table, restorer, blockBytes } = this.parts;
    const tally = table.tallies[volume.id];
    // The part of the mapping that a start loads first may hold nothing of a small or little used volume.
    await restorer.skim(volume.firstKey, volume.endKey, () => tally.cached - tally.dirty >= samples * SEGMENT_RUN_KEYS);
    const { cached, dirty } = tally;
    // Clients may be waiting, so a cache with clean blocks to spare is only skimmed.
    const step = Math.max(1, Math.floor((cached - dirty) / (samples * CANDIDATES_PER_SAMPLE)));
    const clean: number[] = [];
    for (let entry = 0; entry < table.end && clean.length < cached - dirty; entry += step) {
      if ((table.states[entry] & (MAPPED | DIRTY | UNLOGGED)) === MAPPED && table.volumeOf(entry) === volume) {
        clean.push(entry);
      }
    }
    // The evidence may be in what could not be loaded, which a later try would load without this check.
    if (clean.length < samples && restorer.failure !== undefined) throw restorer.failure;
    const stride = Math.ceil(clean.length / samples);
    const chosen = clean.filter((_, index) => index % stride === 0).map((entry) => table.versionOf(entry, 0));
    const block = ioBuffers.take(blockBytes);
    try {
      for (const version of chosen.sort((one, other) => one.key - other.key)) {
        const { key, gaps } = version;
        if (gaps !== NO_GAPS || key >= volume.wholeEndKey) continue;
        // A bad sector says nothing of which disk this is.
        const isRead = await from.read(volume.offsetOf(key), block).then(
          () => true,
          () => false,
        );
        if (isRead && (await this.differs(version, block))) return false;
      }
      return true;
    } finally {
      ioBuffers.give(block);
    }
  }

  /** A pack that cannot be read says nothing. */
  private async differs(version: Version, block: Uint8Array): Promise<boolean> {
    const { ssd } = this.parts;
    if (version.shape === PLAIN) return ssd.device.checksumOf(block) !== version.checksum;
    const cached = new Uint8Array(block.length);
    return (await ssd.load([version], cached)).length === 0 && Buffer.compare(cached, block) !== 0;
  }

  private keysOf(volume: Volume, { offsetBytes, lengthBytes }: ByteRange): [number, number] {
    const endKey = volume.keyAt(offsetBytes + lengthBytes + this.parts.blockBytes - 1);
    return [volume.keyAt(Math.max(offsetBytes, 0)), Math.min(endKey, volume.endKey)];
  }

  private async forEachEntry(bits: number, visit: (entry: number, key: number) => void): Promise<void> {
    const { states, keys } = this.parts.table;
    for (let entry = 0, work = 0; entry < this.parts.table.end; entry++) {
      if (states[entry] & bits) {
        visit(entry, keys[entry]);
        work += 1;
      }
      work += 1 / 64;
      if (work < STEP) continue;
      work = 0;
      await pause(this.parts, 0);
    }
  }

  /** Takes at most half of a device that clients are using. */
  private yieldAfter(startMs: number, lastClientMs: number, volume?: Volume): Promise<void> {
    const share = lastClientMs >= startMs ? 1 / 2 : 1;
    const step = { startMs, endMs: this.parts.clock.nowMs() };
    return yieldAfter(this.parts, step, () => (volume?.costs.isSlow ? SHARE_OF_SLOW_VOLUME : share));
  }
}
