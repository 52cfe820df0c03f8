import { Random } from '../../src/base/random.js';

export function pagesOf(file: Uint8Array, pageBytes: number): Uint8Array[] {
  return Array.from({ length: file.length / pageBytes }, (_, page) =>
    file.subarray(page * pageBytes, (page + 1) * pageBytes),
  );
}

/** Damaged copies of real pages. Most of the damage is at the two ends, where the lengths and links are. */
export function* damaged(pages: readonly Uint8Array[], count: number, seed: number): Generator<Uint8Array> {
  const random = new Random(seed);
  for (let made = 0; made < count; made++) {
    const page = Uint8Array.from(random.pick(pages));
    for (let changes = 1 << random.below(7); changes > 0; changes--) {
      const at = random.pick([random.below(160), page.length - 1 - random.below(32), random.below(page.length)]);
      if (random.chance(0.9)) page[at] = random.pick([0, 0xff, random.below(256), page[at] ^ (1 << random.below(8))]);
      else page.copyWithin(at, random.below(page.length), random.below(page.length));
    }
    yield random.chance(0.02) ? page.subarray(0, random.below(page.length)) : page;
  }
}
