import { IoError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Repair } from '../../cache/admin/inspector.js';
import type { Progress } from '../../cache/core/tasks.js';
import { checkPage } from '../../pages/checksums/check.js';
import { isFault } from '../../pages/checksums/verdict.js';
import type { PageSpace } from '../../pages/page-map.js';
import type { PageCounts } from '../../scan/protocol.js';
import { type DamagedPage, type DamageRecord, MOST_LISTED } from './damage.js';
import type { CheckedPage } from './page-reader.js';
import type { Cursor } from './plan.js';
import { type Selection, spacesIn } from './selection.js';
import { type PageResult, Walk, type WalkParts } from './walk.js';

export type RepairOutcome = Repair | 'read_only' | 'write_failed';

/** What `verify --json` prints. */
export interface VerifyReport {
  good_pages: number;
  /** All zeros, as a page is until the database first writes it. */
  empty_pages: number;
  /** With those that were then repaired or overtaken. */
  damaged_pages: number;
  repaired_pages: number;
  /** Damaged pages that are so still. */
  remaining_pages: number;
  readonly unchecked_pages: PageCounts;
  /** The named tables of which no page could be checked. */
  unchecked_tables: string[];
  readonly damaged: (DamagedPage & { readonly repair: RepairOutcome | null })[];
}

export interface VerificationParts extends Omit<WalkParts, 'copy' | 'volumes'> {
  readonly volumes: readonly (WalkParts['volumes'][number] & { readonly readOnly: boolean })[];
  readonly log: Log;
  readonly record: DamageRecord;
  readonly tableOf: (space: PageSpace) => string;
  /** For the metrics. */
  readonly count: (result: 'good' | 'empty' | 'damaged' | 'repaired' | 'unchecked') => void;
}

export interface VerificationOptions {
  readonly selected?: Selection;
  readonly repair?: boolean;
  readonly from?: Cursor;
  readonly progress?: Progress;
  readonly onReached?: (cursor: Cursor, soFar: VerifyReport) => void;
}

/** One run of `verify`: judges the volumes' own copy of each page, and keeps the record of damage true. */
export class Verification {
  private readonly report: VerifyReport = {
    good_pages: 0,
    empty_pages: 0,
    damaged_pages: 0,
    repaired_pages: 0,
    remaining_pages: 0,
    unchecked_pages: {},
    unchecked_tables: [],
    damaged: [],
  };
  /** The spaces in which a page was checked, left unchecked, or found empty. */
  private readonly spaces = {
    checked: new Set<PageSpace>(),
    unchecked: new Set<PageSpace>(),
    empty: new Set<PageSpace>(),
  };

  constructor(
    private readonly parts: VerificationParts,
    private readonly options: VerificationOptions,
  ) {}

  async run(): Promise<VerifyReport> {
    const { selected, from, progress, onReached } = this.options;
    const walk = new Walk({ ...this.parts, copy: 'volume' }, spacesIn(selected));
    for await (const { pages, reached } of walk.run(from)) {
      for (const page of pages) {
        const { result } = page;
        if (isFault(result) || result === 'unreadable') await this.noteDamage(page, result);
        else this.note(page);
      }
      progress?.(walk.doneBytes, walk.totalBytes);
      if (reached) onReached?.(reached, this.report);
    }
    if (!selected) this.forgetDropped();
    for (const [name, spaces] of selected ?? []) if (!this.wasChecked(spaces)) this.report.unchecked_tables.push(name);
    return this.report;
  }

  /** A table that has only empty pages has nothing to check. */
  private wasChecked(spaces: readonly PageSpace[]): boolean {
    const hasAny = (kind: keyof typeof this.spaces): boolean => spaces.some((space) => this.spaces[kind].has(space));
    return hasAny('checked') || (hasAny('empty') && !hasAny('unchecked'));
  }

  private note({ result, space, ranges: [start] }: CheckedPage<PageResult>): void {
    const { report, parts } = this;
    const isValid = result === 'good' || result === 'empty';
    if (isValid) report[`${result}_pages`]++;
    else report.unchecked_pages[result] = (report.unchecked_pages[result] ?? 0) + 1;
    this.spaces[result === 'good' ? 'checked' : isValid ? 'empty' : 'unchecked'].add(space);
    parts.count(isValid ? result : 'unchecked');
    // A page that can be read again is no longer unreadable, though it may have no checksum.
    const isSeen = !['dirty', 'changing', 'unconfirmed', 'gone', 'partly_mapped'].includes(result);
    if (isSeen) parts.record.clear(this.volumeOf(start.volumeId).name, start.offsetBytes);
  }

  private async noteDamage(page: CheckedPage<PageResult>, fault: DamagedPage['fault']): Promise<void> {
    const { report } = this;
    const { record, log, tableOf, count } = this.parts;
    const { object, file } = page.source;
    const [{ volumeId, offsetBytes }] = page.ranges;
    const volume = this.volumeOf(volumeId).name;
    const damage = {
      object,
      table: tableOf(page.space),
      file,
      page: page.number,
      volume,
      offset_bytes: offsetBytes,
      fault,
    };
    const repair = this.options.repair ? await this.repair(page) : null;
    this.spaces.checked.add(page.space);
    report.damaged_pages++;
    count('damaged');
    if (repair === 'repaired') {
      report.repaired_pages++;
      count('repaired');
    }
    if (repair === 'repaired' || repair === 'overtaken') {
      record.clear(volume, offsetBytes);
    } else {
      report.remaining_pages++;
      record.add(damage);
    }
    if (report.damaged.length === MOST_LISTED) return;
    report.damaged.push({ ...damage, repair });
    log.error({ ...damage, repair }, 'found a damaged page');
  }

  private async repair({ ranges, source, number }: CheckedPage<PageResult>): Promise<RepairOutcome> {
    const [{ volumeId }] = ranges;
    this.parts.signal.throwIfAborted();
    if (this.volumeOf(volumeId).readOnly) return 'read_only';
    if (ranges.some((range) => range.volumeId !== volumeId)) return 'not_cached';
    try {
      return await this.parts.engine
        .inspect(volumeId)
        .repair(ranges, (copy) => checkPage(copy, number, source) === 'good');
    } catch (error) {
      if (!(error instanceof IoError)) throw error;
      this.parts.log.error({ file: source.file, page: number, reason: error.message }, 'cannot repair a page');
      return 'write_failed';
    }
  }

  /** Damage goes with its file, when a table is dropped or rewritten. */
  private forgetDropped(): void {
    const { record, map, volumes } = this.parts;
    for (const { volume, offset_bytes, file, page } of record.list()) {
      const volumeId = volumes.find(({ name }) => name === volume)?.id;
      const positions = volumeId === undefined ? [] : map.allAt(volumeId, offset_bytes);
      if (!positions.some((position) => position.file === file && position.page === page))
        record.clear(volume, offset_bytes);
    }
  }

  private volumeOf(volumeId: number): VerificationParts['volumes'][number] {
    return this.parts.volumes.find(({ id }) => id === volumeId) as VerificationParts['volumes'][number];
  }
}
