import type { Volume } from '../volume/volume.js';

const OFFSETS_NAMED = 8;

/** Where the volume refuses to be written, as a clause. */
export function describeRefusals(volume: Volume): string {
  const offsets = [...volume.refused].sort((one, other) => one - other).map((key) => volume.offsetOf(key));
  const more = offsets.length > OFFSETS_NAMED ? ` and ${offsets.length - OFFSETS_NAMED} more` : '';
  const blocks = offsets.length === 1 ? 'the block at byte' : 'the blocks at bytes';
  return `it refuses ${blocks} ${offsets.slice(0, OFFSETS_NAMED).join(', ')}${more}`;
}
