import type { Clock } from '../../base/async/clock.js';
import { IoError, UserError } from '../../base/errors.js';
import { KIB, MIB } from '../../base/units.js';
import type { Copy } from '../../cache/admin/inspector.js';
import type { Engine } from '../../cache/engine.js';
import type { Verdict } from '../../pages/checksums/verdict.js';
import type { VolumeRange } from '../../pages/page-map.js';
import type { Batch, BatchPage } from '../../scan/batch.js';
import type { Checked } from '../../scan/page-worker.js';
import { type MappedPage, STEP_BYTES } from './plan.js';

/** A step's pages, of which the last may reach past it. */
const LOOK_BYTES = STEP_BYTES + 64 * KIB;
/** Reading through a gap this long takes a disk less than seeking over it. */
const LONGEST_GAP_BYTES = MIB;
/** Looks under way at once, so that the disk has its next read while the last is checked. */
const DEPTH = 3;
const UNREADABLE_BEFORE_PROBE = 256;

/** What one look showed. An `unsettled` page was dirty or being written. */
export type Sight = Verdict | 'unreadable' | 'unsettled' | 'partly_mapped';

export interface SeenPage<Result = Sight> extends MappedPage, BatchPage {
  readonly result: Result;
  readonly fingerprint?: number;
}

export interface Look<Result = Sight> {
  readonly pages: readonly SeenPage<Result>[];
  /** Shared memory, which is reused once the next look is asked for. */
  readonly data: Uint8Array;
  /** From when the look could begin, or the one before it ended, until its pages were checked. */
  readonly tookMs: number;
}

export interface LookerParts {
  readonly clock: Clock;
  readonly engine: Pick<Engine, 'inspect'>;
  readonly check: (batch: Batch) => Promise<Checked[]>;
  readonly copy: Copy;
  readonly signal: AbortSignal;
}

interface Reading extends SeenPage {
  result: Sight;
  fingerprint?: number;
}

interface Fragment extends VolumeRange {
  readonly page: Reading;
  readonly positionBytes: number;
}

function endOf({ offsetBytes, lengthBytes }: VolumeRange): number {
  return offsetBytes + lengthBytes;
}

/** Neighbouring parts of pages, each group to be read in one request. */
function groupFragments(pages: readonly Reading[]): Fragment[][] {
  const fragments: Fragment[] = [];
  for (const page of pages) {
    let { positionBytes } = page;
    for (const { volumeId, offsetBytes, lengthBytes } of page.ranges) {
      fragments.push({ volumeId, offsetBytes, lengthBytes, page, positionBytes });
      positionBytes += lengthBytes;
    }
  }
  const groups: Fragment[][] = [];
  for (const next of fragments.sort((a, b) => a.volumeId - b.volumeId || a.offsetBytes - b.offsetBytes)) {
    const group = groups.at(-1) ?? [];
    const gapBytes = group[0]?.volumeId === next.volumeId ? next.offsetBytes - endOf(group[group.length - 1]) : -1;
    const isNear = gapBytes >= 0 && gapBytes <= LONGEST_GAP_BYTES && endOf(next) - group[0].offsetBytes <= LOOK_BYTES;
    if (isNear) group.push(next);
    else groups.push([next]);
  }
  return groups;
}

function* cutToSize(lists: Iterable<readonly MappedPage[]>): Generator<Reading[]> {
  for (const list of lists) {
    let pages: Reading[] = [];
    let positionBytes = 0;
    for (const { space, source, number, ranges } of list) {
      if (positionBytes + source.pageBytes > LOOK_BYTES) {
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
export class Looker {
  private readonly buffers = Array.from({ length: DEPTH }, () => new Uint8Array(new SharedArrayBuffer(LOOK_BYTES)));
  private unreadableInARow = 0;
  private lastEndMs = 0;

  constructor(private readonly parts: LookerParts) {}

  /** One call at a time. */
  async *lookAt(lists: Iterable<readonly MappedPage[]>): AsyncGenerator<Look> {
    const underWay: Promise<Look>[] = [];
    let count = 0;
    try {
      for (const pages of cutToSize(lists)) {
        const look = this.look(pages, this.buffers[count++ % DEPTH]);
        // Its failure is met when its turn comes.
        look.catch(() => {});
        if (underWay.push(look) === DEPTH) yield await (underWay.shift() as Promise<Look>);
      }
      while (underWay.length > 0) yield await (underWay.shift() as Promise<Look>);
    } finally {
      await Promise.allSettled(underWay);
    }
  }

  private async look(pages: Reading[], data: Uint8Array): Promise<Look> {
    const { clock, check } = this.parts;
    const startMs = clock.nowMs();
    // Asked for together, so that they keep their place before the next look's.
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
    const lengthBytes = endOf(group[group.length - 1]) - first.offsetBytes;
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

  /** A long bad stretch is reported page by page, but a volume that has failed as a whole is not. */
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
