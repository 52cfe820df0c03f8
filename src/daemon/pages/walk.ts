import { isDeepStrictEqual } from 'node:util';
import { sleep } from '../../base/async/clock.js';
import { isFault } from '../../pages/checksums/verdict.js';
import type { PageMap, PageSpace } from '../../pages/page-map.js';
import { type Look, Looker, type LookerParts, type SeenPage, type Sight } from './looker.js';
import { type Cursor, findAgain, type MappedPage, pagesAt, planSteps, STEP_BYTES } from './plan.js';
import type { WriteBacks } from './write-backs.js';

/** Doubts are settled, and the walk can be resumed, after each stretch of at most this time or this many of them. */
const STRETCH_MS = 120_000;
const MOST_DOUBTS = 16_384;
const FURTHER_LOOKS = 3;
const BETWEEN_LOOKS_MS = 300;
/** Longer than the agent takes to map a busy file again, and than Linux keeps a written page by default. */
const LONGEST_WAIT_MS = 60_000;
const POLL_MS = 50;

/**
 * `dirty`: the volume is yet to get it. `changing`: written during every look. `gone`: its file was dropped or
 * shortened. `unconfirmed`: it looks bad, but no agent says that it still lies there.
 */
export type Finding = Exclude<Sight, 'unsettled'> | 'dirty' | 'changing' | 'gone' | 'unconfirmed';

export interface Findings extends Look<Finding> {
  /** Set when every page before this point has been reported. */
  readonly reached?: Cursor;
}

export interface WalkParts extends LookerParts {
  readonly map: PageMap;
  readonly volumes: readonly { readonly id: number; readonly name: string; readonly sizeBytes: number }[];
  readonly writeBacks: WriteBacks;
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

function looksBad({ result }: SeenPage): boolean {
  return isFault(result) || result === 'unreadable';
}

function withoutData(pages: readonly SeenPage[], result: Finding): Findings {
  return { pages: pages.map((page) => ({ ...page, result })), data: new Uint8Array(), tookMs: 0 };
}

/**
 * Goes through pages in disk order, and reports each once. A page is bad only if two looks saw the same bytes, with no
 * write during either, and between them the map was confirmed and the kernel had nothing more of it to write.
 */
export class Walk {
  totalBytes = 0;
  doneBytes = 0;
  private readonly looker: Looker;
  private doubts: SeenPage[] = [];

  /** Without `selected`, every space is. */
  constructor(
    private readonly parts: WalkParts,
    private readonly selected?: ReadonlySet<PageSpace>,
  ) {
    this.looker = new Looker(parts);
  }

  async *run(from?: Cursor): AsyncGenerator<Findings> {
    const { clock, map, volumes } = this.parts;
    const plan = await planSteps(clock, volumes, this.selected ? [...this.selected] : map.spaces(), from);
    this.totalBytes = plan.totalBytes;
    const steps = plan.steps[Symbol.iterator]();
    let next = steps.next();
    let reached: Cursor | undefined;
    const isWanted = (space: PageSpace): boolean => this.selected?.has(space) ?? true;
    function* stretch(isOver: () => boolean): Generator<MappedPage[]> {
      do {
        reached = { ...next.value, offsetBytes: next.value.offsetBytes + STEP_BYTES };
        yield pagesAt(map, next.value, isWanted);
        next = steps.next();
      } while (!next.done && !isOver());
    }
    while (!next.done) {
      const endMs = clock.nowMs() + STRETCH_MS;
      const isOver = (): boolean => clock.nowMs() > endMs || this.doubts.length > MOST_DOUBTS;
      for await (const look of this.looker.lookAt(stretch(isOver))) {
        for (const { source } of look.pages) this.doneBytes += source.pageBytes;
        this.totalBytes = Math.max(this.totalBytes, this.doneBytes);
        yield this.sift(look, () => false);
      }
      for (let round = 0; round < FURTHER_LOOKS && this.doubts.length > 0; round++) yield* this.lookAgain();
      yield { ...withoutData(this.doubts.splice(0), 'changing'), reached };
    }
  }

  /** Keeps the pages that need another look. */
  private sift(look: Look, isBadAgain: (page: SeenPage) => boolean): Findings {
    const pages: SeenPage[] = [];
    for (const page of look.pages) {
      const isInDoubt = page.result === 'unsettled' || (looksBad(page) && !isBadAgain(page));
      (isInDoubt ? this.doubts : pages).push(page);
    }
    return { ...look, pages: pages as SeenPage<Finding>[] };
  }

  private async *lookAgain(): AsyncGenerator<Findings> {
    const { clock, map, engine, copy } = this.parts;
    const doubts = this.doubts.splice(0);
    const seenMs = clock.nowMs();
    const isConfirmed = (page: SeenPage): boolean =>
      !looksBad(page) || page.space.sizeBytes === 0 || page.space.confirmedMs > seenMs;
    await sleep(clock, BETWEEN_LOOKS_MS);
    await waitUntil(this.parts, () => doubts.every(isConfirmed));

    const ended = { gone: [] as SeenPage[], dirty: [] as SeenPage[], unconfirmed: [] as SeenPage[] };
    const again: MappedPage[] = [];
    /** By the ranges of the next look. */
    const suspects = new Map<MappedPage['ranges'], SeenPage>();
    for (const doubt of doubts) {
      const page = findAgain(map, doubt);
      const isDirty = copy === 'volume' && page?.ranges.some((range) => engine.inspect(range.volumeId).isDirty(range));
      if (!page) ended.gone.push(doubt);
      else if (isDirty) ended.dirty.push(doubt);
      else if (!isConfirmed(doubt)) ended.unconfirmed.push(doubt);
      else again.push(page);
      if (page && again.at(-1) === page && looksBad(doubt) && isDeepStrictEqual(page.ranges, doubt.ranges)) {
        suspects.set(page.ranges, doubt);
      }
    }
    for (const [result, pages] of Object.entries(ended)) yield withoutData(pages, result as Finding);

    await this.writeBack([...suspects.values()]);
    const isBadAgain = ({ ranges, result, fingerprint }: SeenPage): boolean => {
      const before = suspects.get(ranges);
      return before?.result === result && before.fingerprint === fingerprint;
    };
    for await (const look of this.looker.lookAt([again])) yield this.sift(look, isBadAgain);
  }

  /** Hints that are never confirmed come from no agent, and are taken at their word. */
  private async writeBack(suspects: readonly SeenPage[]): Promise<void> {
    const { writeBacks, volumes } = this.parts;
    const ids = suspects
      .filter(({ result, space }) => isFault(result) && Number.isFinite(space.confirmedMs))
      .flatMap(({ source, ranges }) =>
        ranges.map(({ volumeId, offsetBytes, lengthBytes }) =>
          writeBacks.ask({
            file: source.file,
            volume: volumes.find(({ id }) => id === volumeId)?.name ?? '',
            offset_bytes: offsetBytes,
            length_bytes: lengthBytes,
          }),
        ),
      );
    try {
      await waitUntil(this.parts, () => !ids.some((id) => writeBacks.isOpen(id)));
    } finally {
      writeBacks.close(ids);
    }
  }
}
