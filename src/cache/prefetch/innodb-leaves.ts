import {
  type IndexPage,
  leastRecord,
  type NodePointer,
  readIndexPage,
  readNodePointers,
} from '../../pages/innodb/btree.js';
import { INODE_PAGE, readSegmentHeads } from '../../pages/innodb/segments.js';
import type { PagePosition, PageSpace } from '../../pages/page-map.js';
import type { PageAccess, PredictedRead, Prediction, Predictor } from './predictor.js';

const RECENT_MISSES = 32;
/** A short range crosses two or three leaves. */
const LEAVES_TO_START = 4;
const LEAVES_TO_RETRY = 256;
const MAX_SIBLINGS_SEARCHED = 16;

interface LeafMiss {
  readonly space: PageSpace;
  readonly leaf: IndexPage;
  /** How many leaves in a row end with this one: negative for a scan that goes backwards. */
  readonly run: number;
}

interface Branch extends IndexPage {
  readonly pointers: NodePointer[];
}

/**
 * Finds scans that go from leaf to leaf of an InnoDB index. A leaf names only the next, which is no head start, so the
 * prediction is read from the level above. The scan itself does not read that level, and the server has it in memory.
 */
export class InnodbLeafScans implements Predictor {
  /** Newest first. */
  private readonly recent: LeafMiss[] = [];
  private readonly roots = new WeakMap<PageSpace, Map<bigint, number>>();

  constructor(private readonly pages: PageAccess) {}

  onContent({ space, page, offsetInPageBytes }: PagePosition, data: Uint8Array): Prediction | undefined {
    if (space.format !== 'innodb' || offsetInPageBytes !== 0 || data.length < space.pageBytes) return undefined;
    const content = data.subarray(0, space.pageBytes);
    const leaf = readIndexPage(content);
    if (leaf?.level !== 0 || leaf.page !== page) return undefined;
    const last = this.recent.find((it) => it.space === space && (it.leaf.next === page || it.leaf.previous === page));
    let run = 0;
    if (last) run = last.leaf.next === page ? Math.max(last.run, 1) + 1 : Math.min(last.run, -1) - 1;
    if (this.recent.unshift({ space, leaf, run }) > RECENT_MISSES) this.recent.pop();
    const key = Math.abs(run) % LEAVES_TO_RETRY === LEAVES_TO_START ? leastRecord(content) : undefined;
    return key && this.predictAfter(space, leaf, new Uint8Array(key), run > 0);
  }

  private predictAfter(space: PageSpace, leaf: IndexPage, key: Uint8Array, isForward: boolean): Prediction {
    let parent: Branch | undefined;
    const more = async (): Promise<PredictedRead[] | undefined> => {
      if (parent) parent = await this.branch(space, isForward ? parent.next : parent.previous, leaf.indexId);
      else parent = await this.parentOf(space, leaf, key);
      const children = parent?.pointers.map(({ child }) => child);
      if (!isForward) children?.reverse();
      return children?.slice(children.indexOf(leaf.page) + 1).flatMap((child) => this.pages.readsOf(space, child));
    };
    return { source: 'leaves', more };
  }

  /** Keys are compared as bytes. That is their order for numbers, dates and binary strings, and near it for text. */
  private async parentOf(space: PageSpace, leaf: IndexPage, key: Uint8Array): Promise<Branch | undefined> {
    let branch = await this.rootOf(space, leaf.indexId);
    while (branch && branch.level > 1) {
      const isBefore = (it: NodePointer): boolean => Buffer.compare(it.key, key.subarray(0, it.key.length)) <= 0;
      const { child } = branch.pointers.findLast(isBefore) ?? branch.pointers[0];
      const below = await this.branch(space, child, leaf.indexId);
      branch = below?.level === branch.level - 1 ? below : undefined;
    }
    const sides = [branch, branch];
    for (let searched = 0; searched < MAX_SIBLINGS_SEARCHED; searched++) {
      const side = searched % 2;
      if (searched > 0) sides[side] = await this.branch(space, sides[side]?.[side ? 'previous' : 'next'], leaf.indexId);
      if (sides[side]?.pointers.some(({ child }) => child === leaf.page)) return sides[side];
    }
    return undefined;
  }

  private async rootOf(space: PageSpace, indexId: bigint): Promise<Branch | undefined> {
    const roots = this.roots.get(space) ?? new Map<bigint, number>();
    this.roots.set(space, roots);
    const known = await this.branch(space, roots.get(indexId), indexId);
    if (known) return known;
    const inodes = await this.pages.peek('leaves', space, INODE_PAGE);
    for (const head of inodes ? readSegmentHeads(inodes) : []) {
      const root = await this.branch(space, head, indexId);
      if (!root || root.previous !== undefined || root.next !== undefined) continue;
      roots.set(indexId, head);
      return root;
    }
    return undefined;
  }

  private async branch(space: PageSpace, page: number | undefined, indexId: bigint): Promise<Branch | undefined> {
    const data = page === undefined ? undefined : await this.pages.peek('leaves', space, page);
    const header = data && readIndexPage(data);
    if (!data || header?.indexId !== indexId || header.page !== page) return undefined;
    const pointers = readNodePointers(data);
    return pointers.length > 0 ? { ...header, pointers } : undefined;
  }
}
