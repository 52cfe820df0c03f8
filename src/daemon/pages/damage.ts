import { join } from 'node:path';
import { z } from 'zod';
import { StateFile } from '../../base/files/state-file.js';
import type { Alarm } from '../../cache/core/alarms.js';

/** Pages beyond this many are only counted. A later run lists them once these are repaired. */
export const MOST_LISTED = 10_000;

const damagedPage = z.object({
  object: z.string(),
  table: z.string(),
  file: z.string(),
  page: z.number(),
  volume: z.string(),
  offset_bytes: z.number(),
  fault: z.enum(['checksum', 'torn', 'misplaced', 'unreadable']),
});
export type DamagedPage = z.infer<typeof damagedPage>;

const coverage = z.object({
  good_pages: z.number(),
  empty_pages: z.number(),
  damaged_pages: z.number(),
  unchecked_pages: z.record(z.string(), z.number()),
});

const stored = z.object({
  /** Of the last run over everything, in milliseconds since 1970. */
  finished_at_ms: z.number().optional(),
  /** Where the scheduled run goes on, and what it has checked so far. */
  resume_at: z.object({ volume: z.string(), offset_bytes: z.number(), coverage: coverage.optional() }).optional(),
  /** Why the last run over everything proved little, and the remedy. Kept only while runs are scheduled. */
  coverage_problem: z.string().optional(),
  damaged: z.array(damagedPage),
});
type Stored = z.infer<typeof stored>;

/** What `verify` remembers across restarts: the bad pages, which keep an alarm raised, and how far the scheduled run is. */
export class DamageRecord {
  finishedAtMs: number | undefined;
  resumeAt: Stored['resume_at'];
  coverageProblem: string | undefined;
  private readonly pages = new Map<string, DamagedPage>();
  private readonly file: StateFile<Stored>;
  private isLoaded = false;

  constructor(stateDir: string) {
    this.file = new StateFile(join(stateDir, 'verify.json'), { version: 1, schema: stored, redo: 'verify again' });
  }

  /** Throws until the file can be read, or is deleted. */
  load(): void {
    if (this.isLoaded) return;
    const content = this.file.read();
    this.finishedAtMs = content?.finished_at_ms;
    this.resumeAt = content?.resume_at;
    this.coverageProblem = content?.coverage_problem;
    for (const page of content?.damaged ?? []) this.add(page);
    this.isLoaded = true;
  }

  save(): Promise<void> {
    return this.file.write({
      finished_at_ms: this.finishedAtMs,
      resume_at: this.resumeAt,
      coverage_problem: this.coverageProblem,
      damaged: this.list(),
    });
  }

  list(): DamagedPage[] {
    return [...this.pages.values()];
  }

  add(page: DamagedPage): void {
    if (this.pages.size < MOST_LISTED) this.pages.set(`${page.volume} ${page.offset_bytes}`, page);
  }

  clear(volume: string, offsetBytes: number): void {
    if (this.pages.size > 0) this.pages.delete(`${volume} ${offsetBytes}`);
  }

  alarms(): Alarm[] {
    const byVolume = new Map<string, { first: DamagedPage; count: number }>();
    for (const page of this.pages.values()) {
      const { first = page, count = 0 } = byVolume.get(page.volume) ?? {};
      byVolume.set(page.volume, { first, count: count + 1 });
    }
    const alarms: Alarm[] = [...byVolume].map(([volume, { first, count }]) => ({
      kind: 'pages_damaged',
      volume,
      message: `Page ${first.page} of ${first.object}${count > 1 ? ` and ${count - 1} more are` : ' is'} damaged on volume "${volume}".`,
    }));
    return this.coverageProblem ? [...alarms, { kind: 'pages_unchecked', message: this.coverageProblem }] : alarms;
  }
}
