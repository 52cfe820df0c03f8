import { isDeepStrictEqual } from 'node:util';
import { sleep } from '../../base/async/clock.js';
import { isFault } from '../../pages/checksums/verdict.js';
import type { PageSpace, SharedPageMap } from '../../pages/page-map.js';
import {
  type CheckedBatch,
  type CheckedPage,
  PageReader,
  type PageReaderParts,
  type ReadResult,
} from './page-reader.js';
import { type Cursor, findAgain, type MappedPage, pagesAt, planSteps, STEP_BYTES, sourceOf } from './plan.js';
import type { RecheckQueue } from './recheck-queue.js';

/** A section of the walk ends after this time, or with this many pages to read again. It can be resumed from there. */
const SECTION_MS = 120_000;
const MOST_TO_REREAD = 16_384;
const MOST_REREADS = 3;
const BETWEEN_READS_MS = 300;
/** Longer than the agent takes to map a busy file again, and than Linux keeps a written page by default. */
const LONGEST_WAIT_MS = 60_000;
const POLL_MS = 50;
const FORMAT_FIELDS = ['pageBytes', 'checksum', 'tablespaceId', 'unreadable'] as const;

/**
 * `dirty`: the volume is yet to get it. `changing`: written during every read. `gone`: its file was dropped or
 * shortened. `unconfirmed`: it seems damaged, but no agent says that it still lies there.
 */
export type PageResult = Exclude<ReadResult, 'unsettled'> | 'dirty' | 'changing' | 'gone' | 'unconfirmed';

export interface WalkResults extends CheckedBatch<PageResult> {
  /** Set when every page before this point has been reported. */
  readonly reached?: Cursor;
}

export interface WalkParts extends PageReaderParts {
  readonly map: SharedPageMap;
  readonly volumes: readonly { readonly id: number; readonly name: string; readonly sizeBytes: number }[];
  readonly rechecks: RecheckQueue;
}

/** Waits for the agent, and returns whether the condition came true in time. */
export async function waitUntil(
  { clock, signal }: Pick<WalkParts, 'clock' | 'signal'>,
  condition: () => boolean,
): Promise<boolean> {
  for (let waitedMs = 0; !condition() && waitedMs < LONGEST_WAIT_MS; waitedMs += POLL_MS) {
    signal.throwIfAborted();
    await sleep(clock, POLL_MS);
  }
  return condition();
}

function seemsDamaged({ result }: CheckedPage): boolean {
  return isFault(result) || result === 'unreadable';
}

function hasSameFormat({ space, source }: MappedPage): boolean {
  const now = sourceOf(space, source.file);
  return FORMAT_FIELDS.every((field) => now[field] === source[field]);
}

/** Whether the map still says of a page what it said when the page was read. */
function isAsMapped(page: MappedPage): boolean {
  return hasSameFormat(page) && isDeepStrictEqual(page.space.locate(page.number), page.ranges);
}

function withoutData(pages: readonly CheckedPage[], result: PageResult): WalkResults {
  return { pages: pages.map((page) => ({ ...page, result })), data: new Uint8Array(), tookMs: 0 };
}

/**
 * Goes through pages in disk order, and reports each once. A page is damaged only if two reads gave the same bytes, with
 * no write during either, and between them the agent rechecked its file (see `RecheckQueue`).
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

  /** Returns the batch without the pages that must be read again. */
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
    const unconfirmed = new Set(toReread.filter((page) => !isConfirmed(page)));
    await this.recheck(toReread.filter((page) => !unconfirmed.has(page)));

    const ended = { gone: [] as CheckedPage[], dirty: [] as CheckedPage[], unconfirmed: [] as CheckedPage[] };
    const again: MappedPage[] = [];
    /** The first read of each page that has kept its place and its format, by the ranges of its next read. */
    const firstReads = new Map<MappedPage['ranges'], CheckedPage>();
    for (const earlier of toReread) {
      const page = findAgain(map, earlier);
      const isDirty = copy === 'volume' && page?.ranges.some((range) => engine.inspect(range.volumeId).isDirty(range));
      if (!page) ended.gone.push(earlier);
      else if (isDirty) ended.dirty.push(earlier);
      else if (unconfirmed.has(earlier)) ended.unconfirmed.push(earlier);
      else {
        again.push(page);
        if (isAsMapped(earlier)) firstReads.set(page.ranges, earlier);
      }
    }
    for (const [result, pages] of Object.entries(ended)) yield withoutData(pages, result as PageResult);

    const isBadAgain = ({ ranges, result, fingerprint }: CheckedPage): boolean => {
      const before = firstReads.get(ranges);
      return before?.result === result && before.fingerprint === fingerprint;
    };
    for await (const batch of this.reader.readBatches([again])) yield this.setAsideForReread(batch, isBadAgain);
  }

  /** Hints that are never confirmed come from no agent, so there is nobody to ask about their pages. */
  private async recheck(pages: readonly CheckedPage[]): Promise<void> {
    const { rechecks, volumes } = this.parts;
    let waiting = pages
      .filter((page) => isFault(page.result) && Number.isFinite(page.space.confirmedMs) && isAsMapped(page))
      .flatMap((page) =>
        page.ranges.map(({ volumeId, offsetBytes, lengthBytes }) => ({
          page,
          id: rechecks.ask({
            file: page.source.file,
            volume: volumes.find(({ id }) => id === volumeId)?.name ?? '',
            offset_bytes: offsetBytes,
            length_bytes: lengthBytes,
          }),
        })),
      );
    try {
      // The agent takes them in parts. An answer that changes a file's header settles all of that file's pages.
      while (
        waiting.length > 0 &&
        (await waitUntil(this.parts, () => waiting.some(({ id }) => !rechecks.isOpen(id))))
      ) {
        rechecks.close(waiting.filter(({ page }) => !hasSameFormat(page)).map(({ id }) => id));
        waiting = waiting.filter(({ id }) => rechecks.isOpen(id));
      }
    } finally {
      rechecks.close(waiting.map(({ id }) => id));
    }
  }
}
