import { Random } from '../../../src/base/random.js';
import { MIB } from '../../../src/base/units.js';
import { NO_HINT } from '../../../src/policies/hint.js';
import { PAGE } from '../rig.js';

/** The offsets of different pages in the first `spanBytes` of a volume. */
export function scattered(count, seed, spanBytes = 256 * MIB) {
  const random = new Random(seed);
  const offsets = new Set<number>();
  while (offsets.size < count) offsets.add(random.below(spanBytes / PAGE) * PAGE);
  return [...offsets];
}

/** Reads one page at a time, as a database does, and returns how long that took. */
export async function walk(rig, offsets, pageBytes = PAGE) {
  const startMs = rig.clock.nowMs();
  for (const offsetBytes of offsets) {
    await rig.read(offsetBytes, pageBytes);
    await rig.wait(0.1);
  }
  return rig.clock.nowMs() - startMs;
}

/**
 * What an agent would say of files that lie on volume 0, each `{format, pageBytes, offsetBytes, sizeBytes}`. A B-tree
 * belongs to the first.
 */
export function describeFiles(files) {
  const spaces = files.map((file, index) => ({
    ...file,
    objectId: index + 1,
    table: () => (file.format === 'postgres-btree' ? spaces[0] : undefined),
    locate: (page) =>
      page * file.pageBytes < file.sizeBytes
        ? [{ volumeId: 0, offsetBytes: file.offsetBytes + page * file.pageBytes, lengthBytes: file.pageBytes }]
        : [],
  }));
  const at = (_volumeId, offsetBytes) => {
    const space = spaces.find((it) => offsetBytes >= it.offsetBytes && offsetBytes < it.offsetBytes + it.sizeBytes);
    const inside = offsetBytes - space?.offsetBytes;
    return space && { space, page: Math.floor(inside / space.pageBytes), offsetInPageBytes: inside % space.pageBytes };
  };
  const hints = (volumeId, offsetBytes) => ({
    ...NO_HINT,
    kind: at(volumeId, offsetBytes)?.space.format === 'postgres-btree' ? 'index' : 'table',
  });
  return { pages: { at, spaces: () => spaces }, hints };
}
