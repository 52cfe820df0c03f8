import type { HintRange, RangeHint } from '../hints/protocol.js';
import type { Extent } from './files.js';
import type { Role } from './layout.js';
import type { Place } from './locate.js';

/** A large file is many hints, so that when it grows only the last is sent again. */
const RANGES_PER_HINT = 512;

/** The parts of extents that lie between two offsets of their file, as ranges of the volume. */
function rangesBetween(extents: readonly Extent[], place: Place, startBytes: number, endBytes: number): HintRange[] {
  return extents.flatMap(({ logicalBytes, physicalBytes, lengthBytes }) => {
    const from = Math.max(startBytes, logicalBytes);
    const length_bytes = Math.min(endBytes, logicalBytes + lengthBytes) - from;
    return length_bytes > 0
      ? { offset_bytes: place.startBytes + physicalBytes + from - logicalBytes, length_bytes }
      : [];
  });
}

export function hintsOfFile(path: string, extents: readonly Extent[], place: Place, role: Role): RangeHint[] {
  const between = (start: number, end = Number.POSITIVE_INFINITY): HintRange[] =>
    rangesBetween(extents, place, start, end);
  const { except, ...whole } = role;
  const parts: [Role, HintRange[]][] = except
    ? [
        [except.role, between(except.startBytes, except.endBytes)],
        [whole, [...between(0, except.startBytes), ...between(except.endBytes)]],
      ]
    : [[whole, between(0)]];
  const hints: RangeHint[] = [];
  for (const [partRole, all] of parts) {
    for (let first = 0; first < all.length; first += RANGES_PER_HINT) {
      const ranges = all.slice(first, first + RANGES_PER_HINT);
      hints.push({ id: `${path}#${hints.length}`, volume: place.volume, path, ranges, ...partRole });
    }
  }
  return hints;
}
