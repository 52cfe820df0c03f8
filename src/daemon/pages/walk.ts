import { isDeepStrictEqual } from 'node:util';
import { sleep } from '../../base/async/clock.js';
import { isFault } from '../../pages/checksums/verdict.js';
import type { PageMap, PageSpace } from '../../pages/page-map.js';
import {
  type CheckedBatch,
  type CheckedPage,
  PageReader,
  type PageReaderParts,
  type ReadResult,
} from './page-reader.js';
import { type Cursor, findAgain, type MappedPage, pagesAt, planSteps, STEP_BYTES } from './plan.js';
import type { RecheckQueue } from './recheck-queue.js';

/** Doubts are settled, and the walk can be resumed, after each stretch of at most this time or this many of them. */
const SECTION_MS = 120_000;
const MOST_TO_REREAD = 16_384;
const MOST_REREADS = 3;
const BETWEEN_READS_MS = 300;
/** Longer than the agent takes to map a busy file again, and than Linux keeps a written page by default. */
const LONGEST_WAIT_MS = 60_000;
const POLL_MS = 50;

/**
 * `dirty`: the volume is yet to get it. `changing`: written during every look. `gone`: its file was dropped or
 * shortened. `unconfirmed`: it looks bad, but no agent says that it still lies there.
 */
export type PageResult = Exclude<ReadResult, 'unsettled'> | 'dirty' | 'changing' | 'gone' | 'unconfirmed';

export interface WalkResults extends CheckedBatch<PageResult> {
  /** Set when every page before this point has been reported. */
  readonly reached?: Cursor;
}

export interface WalkParts extends PageReaderParts {
  readonly map: PageMap;
  readonly volumes: readonly { readonly id: number; readonly name: string; readonly sizeBytes: number }[];
  readonly rechecks: RecheckQueue;
}

/** Gives the agent time, and says whether that was enough. */
export async function waitUntil(
  { clock, signal }: Pick<WalkParts, 'clock' | 'signal'>,
  isSo: () => boolean,
): Promise<boolean> {
  for (let waitedMs = 0; !isSo() && waitedMs < LONGEST_WAIT_MS; waitedMs += POLL_MS) {
    signal.throwIfAborted();
    await sleep(clock, POLL_MS);
  }
  return isSo();
}

function seemsDamaged({ result }: CheckedPage): boolean {
  return isFault(result) || result === 'unreadable';
}

function withoutData(pages: readonly CheckedPage[], result: PageResult): WalkResults {
  return { pages: pages.map((page) => ({ ...page, result })), data: new Uint8Array(), tookMs: 0 };
}

/**
 * Goes through pages in disk order, and reports each once. A page is bad only if two looks saw the same bytes, with no
 * write during either, and between them the map was confirmed and the kernel had nothing more of it to write.
 */
export class Walk {
  totalBytes = 0;
  doneBytes = 0;
  private readonly reader: PageReader;
  private toReread: CheckedPage[] = [];

  /** Without `selected`, every space is. */
  constructor(
    private readonly parts: WalkParts,
    private readonly selected?: ReadonlySet<PageSpace>,
  ) {
    this.reader = new PageReader(parts);
  }

  async *run(from?: Cursor): AsyncGenerator<WalkResults> {
    const { clock, map, volumes } = this.parts;
    const plan = await planSteps(clock, volumes, this.selected ? [...this.selected] : map.spaces(), from);
    this.totalBytes = plan.totalBytes;
    const steps = plan.steps[Symbol.iterator]();
    let next = steps.next();
    let reached: Cursor | undefined;
    const isWanted = (space: PageSpace): boolean => this.selected?.has(space) ?? true;
    function* section(isOver: () => boolean): Generator<MappedPage[]> {
      do {
        reached = { ...next.value, offsetBytes: next.value.offsetBytes + STEP_BYTES };
        yield pagesAt(map, next.value, isWanted);
        next = steps.next();
      } while (!next.done && !isOver());
    }
    while (!next.done) {
      const endMs = clock.nowMs() + SECTION_MS;
      const isOver = (): boolean => clock.nowMs() > endMs || this.toReread.length > MOST_TO_REREAD;
      for await (const batch of this.reader.readBatches(section(isOver))) {
        for (const { source } of batch.pages) this.doneBytes += source.pageBytes;
        this.totalBytes = Math.max(this.totalBytes, this.doneBytes);
        yield this.setAsideForReread(batch, () => false);
      }
      for (let round = 0; round < MOST_REREADS && this.toReread.length > 0; round++) yield* this.reread();
      yield { ...withoutData(this.toReread.splice(0), 'changing'), reached };
    }
  }

  /** Keeps the pages that need another look. */
  private setAsideForReread(batch: CheckedBatch, isBadAgain: (page: CheckedPage) => boolean): WalkResults {
    const pages: CheckedPage[] = [];
    for (const page of batch.pages) {
      const needsReread = page.result === 'unsettled' || (seemsDamaged(page) && !isBadAgain(page));
      (needsReread ? this.toReread : pages).push(page);
    }
    return { ...batch, pages: pages as CheckedPage<PageResult>[] };
  }

  private async *reread(): AsyncGenerator<WalkResults> {
    const { clock, map, engine, copy } = this.parts;
    const toReread = this.toReread.splice(0);
    const seenMs = clock.nowMs();
    const isConfirmed = (page: CheckedPage): boolean =>
      !seemsDamaged(page) || page.space.sizeBytes === 0 || page.space.confirmedMs > seenMs;
    await sleep(clock, BETWEEN_READS_MS);
    await waitUntil(this.parts, () => toReread.every(isConfirmed));

    const ended = { gone: [] as CheckedPage[], dirty: [] as CheckedPage[], unconfirmed: [] as CheckedPage[] };
    const again: MappedPage[] = [];
    /** By the ranges of the next look. */
    const suspects = new Map<MappedPage['ranges'], CheckedPage>();
    for (const doubt of toReread) {
      const page = findAgain(map, doubt);
      const isDirty = copy === 'volume' && page?.ranges.some((range) => engine.inspect(range.volumeId).isDirty(range));
      if (!page) ended.gone.push(doubt);
      else if (isDirty) ended.dirty.push(doubt);
      else if (!isConfirmed(doubt)) ended.unconfirmed.push(doubt);
      else again.push(page);
      if (page && again.at(-1) === page && seemsDamaged(doubt) && isDeepStrictEqual(page.ranges, doubt.ranges)) {
        suspects.set(page.ranges, doubt);
      }
    }
    for (const [result, pages] of Object.entries(ended)) yield withoutData(pages, result as PageResult);

    await this.writeBack([...suspects.values()]);
    const isBadAgain = ({ ranges, result, fingerprint }: CheckedPage): boolean => {
      const before = suspects.get(ranges);
      return before?.result === result && before.fingerprint === fingerprint;
    };
    for await (const batch of this.reader.readBatches([again])) yield this.setAsideForReread(batch, isBadAgain);
  }

  /** Hints that are never confirmed come from no agent, and are taken at their word. */
  private async writeBack(suspects: readonly CheckedPage[]): Promise<void> {
    const { rechecks, volumes } = this.parts;
    const ids = suspects
      .filter(({ result, space }) => isFault(result) && Number.isFinite(space.confirmedMs))
      .flatMap(({ source, ranges }) =>
        ranges.map(({ volumeId, offsetBytes, lengthBytes }) =>
          rechecks.ask({
            file: source.file,
            volume: volumes.find(({ id }) => id === volumeId)?.name ?? '',
            offset_bytes: offsetBytes,
            length_bytes: lengthBytes,
          }),
        ),
      );
    try {
      await waitUntil(this.parts, () => !ids.some((id) => rechecks.isOpen(id)));
    } finally {
      rechecks.close(ids);
    }
  }
}
