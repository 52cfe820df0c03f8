import { SECTOR_BYTES } from '../base/units.js';
import type { HintRange, RangeHint } from '../hints/protocol.js';
import type { Extent } from './files.js';
import type { FileRole } from './layout.js';
import type { VolumeLocation } from './volume-locator.js';

/** A large file is many hints, so that when it grows only the last is sent again. */
const RANGES_PER_HINT = 512;

export interface MappedFile {
  readonly extents: readonly Extent[];
  readonly location: VolumeLocation;
  readonly sizeBytes: number;
}

/** The parts of extents that lie between two offsets of their file, as ranges of the volume. */
function rangesBetween(file: MappedFile, role: FileRole, startBytes: number, endBytes = Infinity): HintRange[] {
  const pagesEndBytes = role.pages ? file.sizeBytes - (file.sizeBytes % SECTOR_BYTES) : 0;
  return file.extents.flatMap(({ logicalBytes, physicalBytes, lengthBytes, isUnwritten }) => {
    const from = Math.max(startBytes, logicalBytes);
    const to = Math.min(endBytes, logicalBytes + lengthBytes);
    // The disk holds anything at all where a file is unwritten, or allocated past its end.
    const middle = isUnwritten ? from : Math.max(from, Math.min(to, pagesEndBytes));
    const range = (start: number, end: number): HintRange => ({
      offset_bytes: file.location.startBytes + physicalBytes + start - logicalBytes,
      length_bytes: end - start,
    });
    const withPages = { ...range(from, middle), space_offset_bytes: (role.spaceOffsetBytes ?? 0) + from };
    return [withPages, range(middle, to)].filter(({ length_bytes }) => length_bytes > 0);
  });
}

export function hintsOfFile(path: string, file: MappedFile, role: FileRole): RangeHint[] {
  const { except } = role;
  const parts: [FileRole, HintRange[]][] = except
    ? [
        [except.role, rangesBetween(file, except.role, except.startBytes, except.endBytes)],
        [role, [...rangesBetween(file, role, 0, except.startBytes), ...rangesBetween(file, role, except.endBytes)]],
      ]
    : [[role, rangesBetween(file, role, 0)]];
  const hints: RangeHint[] = [];
  for (const [{ except: _, spaceOffsetBytes: __, ...description }, all] of parts) {
    for (let first = 0; first < all.length; first += RANGES_PER_HINT) {
      const ranges = all.slice(first, first + RANGES_PER_HINT);
      hints.push({ id: `${path}#${hints.length}`, volume: file.location.volume, path, ranges, ...description });
    }
  }
  return hints;
}
