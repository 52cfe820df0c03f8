import { isDeepStrictEqual } from 'node:util';
import type { FileVersion } from './layout.js';

/** Each read may cost the database a seek, so with many files the rest wait for later rounds. */
const BUSY_MS_PER_ROUND = 50;
const FIRST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 600_000;
const LONGEST_PROVISIONAL_DELAY_MS = 10_000;

interface Entry<Header> {
  readonly header: Header | undefined;
  readonly file: FileVersion;
  readonly delayMs: number;
  readonly dueMs: number;
  /** What the same file said before, and when that changed. */
  readonly change?: { readonly from: Header; readonly atMs: number };
  isExpired?: boolean;
}

/** What files' first pages say. Only a file that was written is read again, and ever less often while it says the same. */
export class HeaderCache<Header> {
  private readonly entries = new Map<string, Entry<Header>>();
  private busyMs = 0;

  /**
   * `read` gives undefined while there is nothing to learn, as from a page that is not written yet. A provisional header
   * is read again soon after each write, however often it has been the same.
   */
  constructor(
    private readonly read: (path: string) => Header | undefined,
    private readonly isProvisional: (header: Header) => boolean = () => false,
  ) {}

  /** `paths` are the files that there are now. */
  startRound(paths: ReadonlySet<string>): void {
    this.busyMs = Math.max(0, this.busyMs - BUSY_MS_PER_ROUND);
    for (const path of this.entries.keys()) if (!paths.has(path)) this.entries.delete(path);
  }

  /** What was last read, without reading. */
  known(path: string): Header | undefined {
    return this.entries.get(path)?.header;
  }

  /** What the file said until a change within the given time. */
  formerly(path: string, withinMs: number): Header | undefined {
    const change = this.entries.get(path)?.change;
    return change && performance.now() - change.atMs < withinMs ? change.from : undefined;
  }

  /** The next call of `of` reads the file, however many others were read in this round. */
  expire(path: string): void {
    const entry = this.entries.get(path);
    if (entry) entry.isExpired = true;
  }

  of(path: string, file: FileVersion): Header | undefined {
    if (this.entries.get(path)?.file.identity !== file.identity) this.entries.delete(path);
    const known = this.entries.get(path);
    const startMs = performance.now();
    const isDue = !known || (known.file.changedNs !== file.changedNs && startMs >= known.dueMs);
    if (!known?.isExpired && (!isDue || this.busyMs >= BUSY_MS_PER_ROUND)) return known?.header;
    const header = this.read(path);
    // One stalled read must not stop all others for long.
    this.busyMs += Math.min(FIRST_DELAY_MS, performance.now() - startMs);
    const isSame = known && header !== undefined && isDeepStrictEqual(header, known.header);
    const longestMs = isSame && this.isProvisional(header) ? LONGEST_PROVISIONAL_DELAY_MS : LONGEST_DELAY_MS;
    const delayMs = isSame ? Math.min(longestMs, 2 * known.delayMs) : FIRST_DELAY_MS;
    const change = !isSame && known?.header ? { from: known.header, atMs: startMs } : known?.change;
    this.entries.set(path, { header, file, delayMs, dueMs: startMs + delayMs, change });
    return header;
  }
}
