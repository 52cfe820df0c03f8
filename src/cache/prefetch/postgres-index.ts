import type { PagePosition, PageSpace } from '../../pages/page-map.js';
import type { PageAccess, PredictedRead, Prediction, Predictor } from './predictor.js';
import { type Leaf, LeafDigest, leafOf, type Sighting } from './recent-leaves.js';

/** Other clients' misses come between those of a scan. */
const RECENT_MISSES = 16;
const NEAR_PLACES = 32;

interface HeapMiss {
  readonly table: PageSpace;
  readonly page: number;
  readonly sighting: Sighting | undefined;
}

/**
 * Finds PostgreSQL's plain index scans, which read one heap page for each entry of a leaf and wait for it. It takes
 * two pairs of misses that are neighbours in one leaf, so three misses at least, and a point look-up makes one.
 */
export class PostgresIndexScans implements Predictor {
  private digest: LeafDigest | undefined;
  /** Newest first. */
  private readonly recent: HeapMiss[] = [];

  constructor(private readonly pages: PageAccess) {}

  saw({ space, offsetInPageBytes }: PagePosition, data: Uint8Array): undefined {
    if (space.format !== 'postgres-btree') return;
    this.digest ??= new LeafDigest();
    const { pageBytes } = space;
    for (
      let start = (pageBytes - offsetInPageBytes) % pageBytes;
      start + pageBytes <= data.length;
      start += pageBytes
    ) {
      this.digest.add(space, data.subarray(start, start + pageBytes));
    }
  }

  missed(_read: unknown, position: PagePosition | undefined, isExpected: boolean): Prediction | undefined {
    if (!this.digest || isExpected || position?.space.format !== 'postgres-heap') return undefined;
    const { space: table, page } = position;
    let sighting: Sighting | undefined;
    for (const earlier of this.recent) {
      if (earlier.table === table) sighting ??= this.digest.find(table, earlier.page, page);
    }
    const trail = sighting && this.continuesScan(sighting) ? this.trailAfter(sighting) : undefined;
    if (this.recent.unshift({ table, page, sighting }) > RECENT_MISSES) this.recent.pop();
    return trail;
  }

  private continuesScan({ leaf, place, direction }: Sighting): boolean {
    return this.recent.some(({ sighting }) => {
      if (sighting?.leaf !== leaf || sighting.direction !== direction) return false;
      const distance = (place - sighting.place) * direction;
      return distance > 0 && distance <= NEAR_PLACES;
    });
  }

  private trailAfter({ leaf: first, place, direction }: Sighting): Prediction {
    const { pages } = this;
    const { index, table } = first;
    const stepsTo = (heapPages: Uint32Array): PredictedRead[] =>
      (direction > 0 ? [...heapPages] : [...heapPages].reverse()).flatMap((page) => pages.stepsTo(table, page));
    let leaf: Leaf | undefined;
    const more = async (): Promise<PredictedRead[] | undefined> => {
      if (!leaf) {
        leaf = first;
        return stepsTo(direction > 0 ? first.heapPages.subarray(place + 1) : first.heapPages.subarray(0, place));
      }
      const sibling = direction > 0 ? leaf.next : leaf.previous;
      const data = sibling === undefined ? undefined : await pages.peek('index', index, sibling);
      leaf = data && leafOf(index, data);
      return leaf && stepsTo(leaf.heapPages);
    };
    return { source: 'index', more };
  }
}
