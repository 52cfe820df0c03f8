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
/** When one block differs, this many are compared. It is taken for rot if no other differs and enough agree. */
const WIDER_SAMPLES = 256;
const LEAST_AGREEING = 64;

/**
 * Compares a sample of clean cached blocks with the disk, to notice that it was swapped or written without us. One
 * rotten block must not pass for that, since the cache holds the copy that can repair it. `differsAtBytes` is a block
 * that the caller has found to differ.
 */
export async function matchesVolume(
  parts: EngineParts,
  volume: Volume,
  samples: number,
  disk: Pick<BlockDevice, 'read'>,
  differsAtBytes?: number,
): Promise<boolean> {
  const differing = new Set(differsAtBytes === undefined ? [] : [volume.keyAt(differsAtBytes)]);
  await compare(parts, volume, await sampleCleanBlocks(parts, volume, samples), disk, differing);
  if (differing.size !== 1) return differing.size === 0;
  const wider = await sampleCleanBlocks(parts, volume, WIDER_SAMPLES);
  if (wider.length < LEAST_AGREEING) return false;
  if ((await compare(parts, volume, wider, disk, differing)) < LEAST_AGREEING || differing.size > 1) return false;
  const fields = { volume: volume.name, offset_bytes: volume.offsetOf([...differing][0]) };
  parts.context.log.warn(fields, 'one block of the volume has changed by itself; run `thermocline verify --repair`');
  return true;
}

/** Adds keys to `differing` until it has two. Returns how many blocks agree, not counting zeroes, which any disk has. */
async function compare(
  { context, ssd }: EngineParts,
  volume: Volume,
  versions: readonly BlockVersion[],
  disk: Pick<BlockDevice, 'read'>,
  differing: Set<number>,
): Promise<number> {
  const block = ioBuffers.take(context.blockBytes);
  let agreeing = 0;
  try {
    for (const version of versions) {
      if (differing.size > 1) break;
      if (version.gaps !== NO_GAPS || version.key >= volume.wholeEndKey) continue;
      try {
        await disk.read(volume.offsetOf(version.key), block);
      } catch (error) {
        // A bad sector says nothing of which disk this is.
        context.log.warn({ volume: volume.name, error: messageOf(error) }, 'could not read a sample of the volume');
        continue;
      }
      const isSame = await isSameBlock(ssd, version, block);
      if (isSame === false) differing.add(version.key);
      else if (isSame && block.some((byte) => byte !== 0)) agreeing++;
    }
    return agreeing;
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

/** Undefined for a compressed block that cannot be read, which is no evidence either way. */
async function isSameBlock(ssd: SsdTier, version: BlockVersion, block: Uint8Array): Promise<boolean | undefined> {
  if (version.shape === PLAIN) return ssd.checksumOf(block) === version.checksum;
  const cached = new Uint8Array(block.length);
  return (await ssd.read([version], cached)).length > 0 ? undefined : Buffer.compare(cached, block) === 0;
}
