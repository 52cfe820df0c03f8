import type { PagePosition, PageSpace } from '../../pages/page-map.js';
import type { PageAccess, PredictedRead, Prediction, Predictor } from './predictor.js';
import { type Leaf, type LeafPosition, leafOf, RecentLeaves } from './recent-leaves.js';

/** Other clients' misses come between those of a scan. */
const RECENT_MISSES = 16;
const NEAR_ITEMS = 32;

interface HeapMiss {
  readonly table: PageSpace;
  readonly page: number;
  readonly inLeaf: LeafPosition | undefined;
}

/**
 * Finds PostgreSQL's plain index scans, which read one heap page for each entry of a leaf and wait for it. It takes
 * two pairs of misses that are neighbours in one leaf, so three misses at least, and a point look-up makes one.
 */
export class PostgresIndexScans implements Predictor {
  private leaves: RecentLeaves | undefined;
  /** Newest first. */
  private readonly recent: HeapMiss[] = [];

  constructor(private readonly pages: PageAccess) {}

  onContent({ space, offsetInPageBytes }: PagePosition, data: Uint8Array): undefined {
    if (space.format !== 'postgres-btree') return;
    this.leaves ??= new RecentLeaves();
    const { pageBytes } = space;
    for (
      let start = (pageBytes - offsetInPageBytes) % pageBytes;
      start + pageBytes <= data.length;
      start += pageBytes
    ) {
      this.leaves.add(space, data.subarray(start, start + pageBytes));
    }
  }

  onMiss(_read: unknown, position: PagePosition | undefined, isExpected: boolean): Prediction | undefined {
    if (!this.leaves || isExpected || position?.space.format !== 'postgres-heap') return undefined;
    const { space: table, page } = position;
    let inLeaf: LeafPosition | undefined;
    for (const earlier of this.recent) {
      if (earlier.table === table) inLeaf ??= this.leaves.find(table, earlier.page, page);
    }
    const prediction = inLeaf && this.continuesScan(inLeaf) ? this.predictAfter(inLeaf) : undefined;
    if (this.recent.unshift({ table, page, inLeaf }) > RECENT_MISSES) this.recent.pop();
    return prediction;
  }

  private continuesScan({ leaf, item, direction }: LeafPosition): boolean {
    return this.recent.some(({ inLeaf }) => {
      if (inLeaf?.leaf !== leaf || inLeaf.direction !== direction) return false;
      const distance = (item - inLeaf.item) * direction;
      return distance > 0 && distance <= NEAR_ITEMS;
    });
  }

  private predictAfter({ leaf: first, item, direction }: LeafPosition): Prediction {
    const { pages } = this;
    const { index, table } = first;
    const heapReads = (heapPages: Uint32Array): PredictedRead[] =>
      (direction > 0 ? [...heapPages] : [...heapPages].reverse()).flatMap((page) => pages.readsOf(table, page));
    let leaf: Leaf | undefined;
    const more = async (): Promise<PredictedRead[] | undefined> => {
      if (!leaf) {
        leaf = first;
        return heapReads(direction > 0 ? first.heapPages.subarray(item + 1) : first.heapPages.subarray(0, item));
      }
      const sibling = direction > 0 ? leaf.next : leaf.previous;
      const data = sibling === undefined ? undefined : await pages.peek('index', index, sibling);
      leaf = data && leafOf(index, data);
      return leaf && heapReads(leaf.heapPages);
    };
    return { source: 'index', more };
  }
}
