import { messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { DIRTY, MAPPED } from '../../mapping/columns.js';
import { SEGMENT_RUN_KEYS } from '../../mapping/segment.js';
import { PLAIN } from '../../mapping/shape.js';
import { NO_GAPS } from '../core/sectors.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import type { BlockVersion } from '../table/block-table.js';
import { UNJOURNALED } from '../table/entry-state.js';
import type { Volume } from '../volume/volume.js';
import type { EngineParts } from './engine-parts.js';

const CANDIDATES_PER_SAMPLE = 256;

/** Compares a sample of clean cached blocks with the disk, to notice that it was swapped or written without us. */
export async function matchesVolume(
  parts: EngineParts,
  volume: Volume,
  samples: number,
  disk: Pick<BlockDevice, 'read'>,
): Promise<boolean> {
  const { context, ssd } = parts;
  const chosen = await sampleCleanBlocks(parts, volume, samples);
  const block = ioBuffers.take(context.blockBytes);
  try {
    for (const version of chosen) {
      if (version.gaps !== NO_GAPS || version.key >= volume.wholeEndKey) continue;
      try {
        await disk.read(volume.offsetOf(version.key), block);
      } catch (error) {
        // A bad sector says nothing of which disk this is.
        context.log.warn({ volume: volume.name, error: messageOf(error) }, 'could not read a sample of the volume');
        continue;
      }
      if (await differs(ssd, version, block)) return false;
    }
    return true;
  } finally {
    ioBuffers.give(block);
  }
}

/** Returns them in disk order. */
async function sampleCleanBlocks(parts: EngineParts, volume: Volume, samples: number): Promise<BlockVersion[]> {
  const { table, mappingLoader } = parts;
  const counts = table.countsOf(volume.id);
  // The part of the mapping that a start loads first may hold nothing of a small or little used volume.
  await mappingLoader.loadSample(volume, () => counts.cached - counts.dirty >= samples * SEGMENT_RUN_KEYS);
  const cleanBlocks = counts.cached - counts.dirty;
  // Clients may be waiting, so only some entries of a large cache are looked at.
  const step = Math.max(1, Math.floor(cleanBlocks / (samples * CANDIDATES_PER_SAMPLE)));
  const clean: number[] = [];
  for (let entry = 0; entry < table.end && clean.length < cleanBlocks; entry += step) {
    const isClean = table.is(entry, MAPPED) && !table.is(entry, DIRTY | UNJOURNALED);
    if (isClean && table.volumeOf(entry) === volume) clean.push(entry);
  }
  // The evidence may be in a segment that could not be loaded, which a later try would load without this check.
  if (clean.length < samples && mappingLoader.failure !== undefined) throw mappingLoader.failure;
  const stride = Math.ceil(clean.length / samples);
  const chosen = clean.filter((_, index) => index % stride === 0).map((entry) => table.versionOf(entry, 0));
  return chosen.sort((one, other) => one.key - other.key);
}

/** A compressed block that cannot be read is no evidence of a difference. */
async function differs(ssd: SsdTier, version: BlockVersion, block: Uint8Array): Promise<boolean> {
  if (version.shape === PLAIN) return ssd.checksumOf(block) !== version.checksum;
  const cached = new Uint8Array(block.length);
  return (await ssd.read([version], cached)).length === 0 && Buffer.compare(cached, block) !== 0;
}
