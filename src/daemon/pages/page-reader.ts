import type { Clock } from '../../base/async/clock.js';
import { IoError, UserError } from '../../base/errors.js';
import { KIB, MIB } from '../../base/units.js';
import type { Copy } from '../../cache/admin/inspector.js';
import type { Engine } from '../../cache/engine.js';
import type { Verdict } from '../../pages/checksums/verdict.js';
import type { VolumeRange } from '../../pages/page-map.js';
import type { BatchPage, PageBatch } from '../../scan/page-batch.js';
import type { Checked } from '../../scan/page-worker.js';
import { type MappedPage, STEP_BYTES } from './plan.js';

/** A step's pages, of which the last may reach past it. */
const BATCH_BYTES = STEP_BYTES + 64 * KIB;
/** Reading through a gap this long takes a disk less than seeking over it. */
const LONGEST_GAP_BYTES = MIB;
/** Batches under way at once, so that the disk has its next read while the last is checked. */
const DEPTH = 3;
const UNREADABLE_BEFORE_PROBE = 256;

/** What one read of a page showed. An `unsettled` page was dirty or being written. */
export type ReadResult = Verdict | 'unreadable' | 'unsettled' | 'partly_mapped';

export interface CheckedPage<Result = ReadResult> extends MappedPage, BatchPage {
  readonly result: Result;
  readonly fingerprint?: number;
}

export interface CheckedBatch<Result = ReadResult> {
  readonly pages: readonly CheckedPage<Result>[];
  /** Shared memory, which is reused once the next batch is asked for. */
  readonly data: Uint8Array;
  /** From when the read could begin, or the one before it ended, until its pages were checked. */
  readonly tookMs: number;
}

export interface PageReaderParts {
  readonly clock: Clock;
  readonly engine: Pick<Engine, 'inspect'>;
  readonly check: (batch: PageBatch) => Promise<Checked[]>;
  readonly copy: Copy;
  readonly signal: AbortSignal;
}

interface PendingPage extends CheckedPage {
  result: ReadResult;
  fingerprint?: number;
}

interface Fragment extends VolumeRange {
  readonly page: PendingPage;
  readonly positionBytes: number;
}

function endOf({ offsetBytes, lengthBytes }: VolumeRange): number {
  return offsetBytes + lengthBytes;
}

/** Neighbouring parts of pages, each group to be read in one request. */
function groupFragments(pages: readonly PendingPage[]): Fragment[][] {
  const fragments: Fragment[] = [];
  for (const page of pages) {
    let { positionBytes } = page;
    for (const { volumeId, offsetBytes, lengthBytes } of page.ranges) {
      fragments.push({ volumeId, offsetBytes, lengthBytes, page, positionBytes });
      positionBytes += lengthBytes;
    }
  }
  const groups: Fragment[][] = [];
  let endBytes = 0;
  for (const next of fragments.sort((a, b) => a.volumeId - b.volumeId || a.offsetBytes - b.offsetBytes)) {
    const group = groups.at(-1) ?? [];
    // The gap is negative where files share a page.
    const isNear =
      group[0]?.volumeId === next.volumeId &&
      next.offsetBytes - endBytes <= LONGEST_GAP_BYTES &&
      endOf(next) - group[0].offsetBytes <= BATCH_BYTES;
    if (isNear) group.push(next);
    else groups.push([next]);
    endBytes = Math.max(isNear ? endBytes : 0, endOf(next));
  }
  return groups;
}

function* cutToSize(lists: Iterable<readonly MappedPage[]>): Generator<PendingPage[]> {
  for (const list of lists) {
    let pages: PendingPage[] = [];
    let positionBytes = 0;
    for (const { space, source, number, ranges } of list) {
      if (positionBytes + source.pageBytes > BATCH_BYTES) {
        yield pages;
        [pages, positionBytes] = [[], 0];
      }
      pages.push({
        space,
        source,
        number,
        ranges,
        positionBytes,
        result: ranges.length > 0 ? 'good' : 'partly_mapped',
      });
      positionBytes += source.pageBytes;
    }
    yield pages;
  }
}

/** Reads pages in disk order and checks each, once. */
export class PageReader {
  private readonly buffers = Array.from({ length: DEPTH }, () => new Uint8Array(new SharedArrayBuffer(BATCH_BYTES)));
  private unreadableInARow = 0;
  private lastEndMs = 0;

  constructor(private readonly parts: PageReaderParts) {}

  /** One call at a time. */
  async *readBatches(lists: Iterable<readonly MappedPage[]>): AsyncGenerator<CheckedBatch> {
    const underWay: Promise<CheckedBatch>[] = [];
    let count = 0;
    try {
      for (const pages of cutToSize(lists)) {
        const checked = this.readAndCheck(pages, this.buffers[count++ % DEPTH]);
        // Its failure is thrown when it is yielded.
        checked.catch(() => {});
        if (underWay.push(checked) === DEPTH) yield await (underWay.shift() as Promise<CheckedBatch>);
      }
      while (underWay.length > 0) yield await (underWay.shift() as Promise<CheckedBatch>);
    } finally {
      await Promise.allSettled(underWay);
    }
  }

  private async readAndCheck(pages: PendingPage[], data: Uint8Array): Promise<CheckedBatch> {
    const { clock, check } = this.parts;
    const startMs = clock.nowMs();
    // Asked for together, so that they keep their place before the next batch's.
    const reads = await Promise.allSettled(groupFragments(pages).map((group) => this.read(group, data)));
    for (const read of reads) if (read.status === 'rejected') throw read.reason;
    const whole = pages.filter(({ result }) => result === 'good');
    const plain = whole.map(({ source, number, positionBytes }) => ({ source, number, positionBytes }));
    for (const [index, { verdict, fingerprint }] of (await check({ pages: plain, data })).entries()) {
      whole[index].result = verdict;
      whole[index].fingerprint = fingerprint;
    }
    const tookMs = clock.nowMs() - Math.max(startMs, this.lastEndMs);
    this.lastEndMs = clock.nowMs();
    return { pages, data, tookMs };
  }

  private async read(group: readonly Fragment[], data: Uint8Array): Promise<void> {
    const { engine, copy, signal } = this.parts;
    const [first] = group;
    const inspector = engine.inspect(first.volumeId);
    const lengthBytes = Math.max(...group.map(endOf)) - first.offsetBytes;
    try {
      await inspector.read({ offsetBytes: first.offsetBytes, lengthBytes }, copy, signal, (bytes, isSettled) => {
        for (const fragment of group) {
          const start = fragment.offsetBytes - first.offsetBytes;
          data.set(bytes.subarray(start, start + fragment.lengthBytes), fragment.positionBytes);
          if (!isSettled(fragment)) fragment.page.result = 'unsettled';
        }
      });
      this.unreadableInARow = 0;
    } catch (error) {
      if (!(error instanceof IoError)) throw error;
      // Not by halves: a disk may take seconds over each try at a bad sector.
      if (group.length > 1) for (const fragment of group) await this.read([fragment], data);
      else await this.noteUnreadable(first, error);
    }
  }

  /** A long run of bad sectors is reported page by page, but a volume that has failed as a whole is not. */
  private async noteUnreadable({ page, volumeId }: Fragment, error: IoError): Promise<void> {
    const { engine, signal } = this.parts;
    page.result = 'unreadable';
    if (++this.unreadableInARow % UNREADABLE_BEFORE_PROBE !== 0) return;
    try {
      await engine.inspect(volumeId).read({ offsetBytes: 0, lengthBytes: 4 * KIB }, 'volume', signal, () => {});
    } catch (failure) {
      if (!(failure instanceof IoError)) throw failure;
      throw new UserError(
        `The volume under ${page.source.file} fails every read: ${error.message}`,
        'See `thermocline status`, and check the disk and its connection.',
      );
    }
  }
}
