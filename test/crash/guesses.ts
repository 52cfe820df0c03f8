import { blockKey } from '../../src/base/io/block-key.js';
import { InnodbLeafScans } from '../../src/cache/prefetch/innodb-leaves.js';
import { PostgresIndexScans } from '../../src/cache/prefetch/postgres-index.js';
import { READ_AHEAD_SOURCES } from '../../src/cache/prefetch/sources.js';
import { PAGE_FORMATS } from '../../src/pages/page-map.js';
import { SECTOR } from './stamps.js';

const PAGE_BYTES = 8192;
const PAGES = 6;

/** A map that is wrong, and differently each time it is asked: pages move, straddle extents, and lie on no volume. */
function stalePages(random, { volumes }) {
  const rangeOf = (lengthBytes) => {
    const { id, sizeBytes, hotBytes } = random.pick(volumes);
    const offsetBytes = random.pick([0, 0, sizeBytes - hotBytes]) + random.below(hotBytes / SECTOR + 8) * SECTOR;
    return { volumeId: random.chance(0.95) ? id : 77, offsetBytes, lengthBytes };
  };
  const spaces = PAGE_FORMATS.map((format, index) => ({
    format,
    objectId: index + 1,
    pageBytes: PAGE_BYTES,
    table: () => spaces[0],
    locate: () => random.pick([[], [PAGE_BYTES], [PAGE_BYTES], [SECTOR, PAGE_BYTES - SECTOR]]).map(rangeOf),
  }));
  const at = () => ({ space: random.pick(spaces), page: random.below(PAGES), offsetInPageBytes: 0 });
  return { at, spaces: () => spaces };
}

/** A well-formed PostgreSQL leaf whose entries and siblings are random. */
function wrongBtreeLeaf(random) {
  const page = Buffer.alloc(PAGE_BYTES);
  const [entries, special] = [40, PAGE_BYTES - 16];
  [24 + 4 * entries, special - 8 * entries, special, PAGE_BYTES + 4].forEach((word, index) => {
    page.writeUInt16LE(word, 12 + 2 * index);
  });
  for (let entry = 0; entry < entries; entry++) {
    const offset = special - 8 * (entry + 1);
    page.writeUInt32LE(offset + (1 << 15) + (8 << 17), 24 + 4 * entry);
    page.writeUInt16LE(random.below(PAGES), offset + 2);
  }
  for (const sibling of [0, 4]) page.writeUInt32LE(random.below(PAGES), special + sibling);
  page.writeUInt16LE(1, special + 12);
  return page;
}

/** The header of an InnoDB leaf that claims to be `number`, between its neighbours in a circle. */
function wrongInnodbLeaf(number) {
  const page = Buffer.alloc(PAGE_BYTES);
  [number, (number + PAGES - 1) % PAGES, (number + 1) % PAGES].forEach((word, index) => {
    page.writeUInt32BE(word, 4 + 4 * index);
  });
  for (const [offset, word] of Object.entries({ 24: 17855, 40: 200, 42: 0x8003, 54: 1, 97: 26 })) {
    page.writeUInt16BE(word, Number(offset));
  }
  return page;
}

/** The volumes hold stamps, which no reader takes for a page, so the real scouts are shown forged ones. */
function misled(random, access, spaces) {
  const scouts = [new PostgresIndexScans(access), new InnodbLeafScans(access)];
  const spaceOf = (format) => spaces.find((space) => space.format === format);
  let leaf = 0;
  const onMiss = (read) => {
    const position = (format, page) => ({ space: spaceOf(format), page, offsetInPageBytes: 0 });
    if (random.chance(0.1)) scouts[0].onContent(position('postgres-btree', 1), wrongBtreeLeaf(random));
    leaf = (leaf + random.pick([1, 1, 1, 1, 3])) % PAGES;
    return (
      scouts[0].onMiss(read, position('postgres-heap', random.below(PAGES)), false) ??
      scouts[1].onContent(position('innodb', leaf), wrongInnodbLeaf(leaf))
    );
  };
  return { onMiss };
}

/** Proposes ranges at random: mostly where clients are writing, some across the end of a volume or on none. */
function guessing(random, { volumes, geometry }) {
  const step = () => {
    const { id, sizeBytes, hotBytes } = random.pick(volumes);
    const offsetBytes = random.pick([0, 0, sizeBytes - hotBytes]) + random.next() ** 2 * hotBytes;
    const key = blockKey(random.chance(0.95) ? id : 77, Math.floor(offsetBytes / geometry.blockBytes));
    return { key, blocks: random.pick([0, 1, 1, 1, 2, 4, 1000]), isUncertain: random.chance(0.1) };
  };
  const more = async () => (random.chance(0.8) ? Array.from({ length: random.below(12) }, step) : undefined);
  return { onMiss: () => (random.chance(0.5) ? { source: random.pick(READ_AHEAD_SOURCES), more } : undefined) };
}

/** Engine options that make read-ahead as wrong as it can be. */
export function drawGuesses(random, scenario) {
  if (random.chance(0.5)) return {};
  const pages = stalePages(random, scenario);
  const morePredictors = (access) =>
    random.chance(0.3) ? [misled(random, access, pages.spaces())] : [guessing(random, scenario)];
  return { pages, morePredictors };
}
