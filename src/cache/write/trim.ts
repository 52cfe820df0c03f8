import { sleep } from '../../base/async/clock.js';
import { DIRTY } from '../../mapping/columns.js';
import type { Uses } from '../parts.js';
import type { Piece } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';

/** A long range is forgotten this many blocks at a time, to let hits through. */
const STEP_BLOCKS = 2048;

/**
 * Forgets the whole blocks of a dead range, dirty ones too, and tells the volume. That changes the volume like any
 * write, and so keeps a write's rules. It gets the range in one piece, because thin storage frees only whole chunks.
 */
export async function trim(
  parts: Uses<'clock' | 'blockBytes' | 'table' | 'ram' | 'ssd' | 'residency'>,
  piece: Piece,
): Promise<void> {
  const { ssd, clock, blockBytes } = parts;
  const { volume, offsetBytes, lengthBytes } = piece;
  const [key, endKey] = [volume.keyAt(offsetBytes + blockBytes - 1), volume.keyAt(offsetBytes + lengthBytes)];
  // What is read after a trim must stay. It would not if an earlier trim here has yet to be recorded.
  if (key >= endKey) return ssd.journal.appended(volume.lastWriteSequence);
  const hold = volume.lock(key, endKey - key);
  try {
    await hold.turn;
    for (let next = key; next < endKey; next += STEP_BLOCKS) {
      if (next > key) await sleep(clock, 0);
      await forget(parts, volume, next, Math.min(next + STEP_BLOCKS, endKey));
    }
    if (volume.trims) {
      const startMs = clock.nowMs();
      await ssd.dropped(key, endKey - key);
      await volume.home.trim(volume.offsetOf(key), (endKey - key) * blockBytes);
      piece.request.usedVolume(clock.nowMs() - startMs);
    }
  } finally {
    volume.unlock(hold);
  }
  await ssd.journal.appended(volume.lastWriteSequence);
}

async function forget(
  { table, ram, ssd, residency }: Uses<'table' | 'ram' | 'ssd' | 'residency'>,
  volume: Volume,
  key: number,
  endKey: number,
): Promise<void> {
  const isDirty = (entry: number): boolean => table.is(entry, DIRTY);
  const drop = async (): Promise<void> => {
    const entries = table.entriesOf(key, endKey);
    const losesWrites = entries.some(isDirty);
    for (const entry of entries) residency.drop(entry);
    if (losesWrites) volume.lastWriteSequence = ssd.journal.lastSequence;
    ram.forget(key, endKey);
  };
  const hasDirty = table.tallies[volume.id].dirty > 0 && table.entriesOf(key, endKey).some(isDirty);
  await (hasDirty ? volume.cleaning.run(drop) : drop());
}
