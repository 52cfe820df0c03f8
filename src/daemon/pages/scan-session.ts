import { Mutex } from '../../base/async/mutex.js';
import type { PageSpace } from '../../pages/page-map.js';
import { type BatchPage, bytesOf } from '../../scan/page-batch.js';
import type { PageThread } from '../../scan/page-thread.js';
import { encodeStep, type PageCounts, type ScanEnd } from '../../scan/protocol.js';
import type { Step } from '../../scan/side-chooser.js';
import { type PageResult, Walk, type WalkParts, type WalkResults } from './walk.js';

const FILTERED: readonly PageResult[] = ['good', 'empty', 'checksums_off'];
const MOST_NAMES_SHOWN = 5;

/** The daemon's side of one scan. The command asks for each step, and says where it is to be filtered. */
export class ScanSession {
  private readonly walk: Walk;
  private readonly results: AsyncGenerator<WalkResults>;
  private readonly skipped: PageCounts = {};
  /** With their ids at the start: InnoDB rebuilds a table under its old name. */
  private readonly spaces: readonly [PageSpace, number | undefined][];
  private ready = { pages: [] as BatchPage[], data: new Uint8Array() as Uint8Array, msPerPage: 0 };
  private isOver = false;
  private readonly mutex = new Mutex();

  constructor(
    private readonly parts: Omit<WalkParts, 'copy'>,
    private readonly thread: PageThread,
    selected: ReadonlySet<PageSpace> | undefined,
    private readonly warnings: readonly string[],
  ) {
    this.spaces = [...(selected ?? parts.map.spaces())].map((space) => [space, space.tablespaceId]);
    this.walk = new Walk({ ...parts, copy: 'newest' }, selected);
    this.results = this.walk.run();
  }

  next(step: Step): Promise<Uint8Array> {
    return this.mutex.run(() => this.answer(step));
  }

  /** The walk's signal must have aborted. */
  async close(): Promise<void> {
    await this.results.return(undefined);
  }

  private async answer({ place, mostBytes }: Step): Promise<Uint8Array> {
    const { clock } = this.parts;
    const startMs = clock.nowMs();
    while (this.ready.pages.length === 0 && !this.isOver) await this.fill();
    const { data, msPerPage } = this.ready;
    let [count, page_bytes] = [0, 0];
    for (; count < this.ready.pages.length && page_bytes < mostBytes; count++) {
      page_bytes += this.ready.pages[count].source.pageBytes;
    }
    const pages = this.ready.pages.splice(0, count);

    const filterStartMs = clock.nowMs();
    const result = place === 'daemon' && count > 0 ? await this.thread.filter({ pages, data }) : undefined;
    const header = {
      page_count: count,
      page_bytes,
      done_bytes: this.walk.doneBytes,
      total_bytes: this.walk.totalBytes,
      read_ms: count * msPerPage,
      filter_ms: clock.nowMs() - filterStartMs,
      held_ms: clock.nowMs() - startMs,
      end: this.isOver ? this.end() : undefined,
    };
    if (result) return encodeStep({ ...header, totals: result.totals }, [result.records]);
    let sentBytes = 0;
    const packed = pages.map((page) => {
      sentBytes += page.source.pageBytes;
      return { ...page, positionBytes: sentBytes - page.source.pageBytes };
    });
    return encodeStep(
      { ...header, pages: packed },
      pages.map((page) => bytesOf(data, page)),
    );
  }

  private async fill(): Promise<void> {
    const next = await this.results.next();
    this.isOver = next.done === true;
    if (next.done) return;
    const { pages, data, tookMs } = next.value;
    this.ready = { pages: [], data, msPerPage: tookMs / Math.max(1, pages.length) };
    for (const { result, source, number, positionBytes } of pages) {
      if (FILTERED.includes(result)) this.ready.pages.push({ source, number, positionBytes });
      else this.skipped[result] = (this.skipped[result] ?? 0) + 1;
    }
  }

  private end(): ScanEnd {
    const replaced = this.spaces.filter(
      ([space, id]) => space.sizeBytes === 0 || (id !== undefined && space.tablespaceId !== id),
    );
    const gone = [...new Set(replaced.map(([{ object }]) => object))];
    const names = `${gone.slice(0, MOST_NAMES_SHOWN).join(', ')}${gone.length > MOST_NAMES_SHOWN ? ', …' : ''}`;
    const warnings = gone.length > 0 ? [`Dropped or rewritten during the scan, and seen only in part: ${names}.`] : [];
    return { skipped_pages: this.skipped, warnings: [...this.warnings, ...warnings] };
  }
}
