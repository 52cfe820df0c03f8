import { KIB, MIB } from '../base/units.js';

/** Where a filter runs: beside the daemon, or in the command's own process. */
export const SIDES = ['daemon', 'command'] as const;
export type Side = (typeof SIDES)[number];

/** What some pages cost with the filter on one side. */
export interface Cost {
  /** Reading and checking, which go on while the pages before are filtered. */
  readonly diskMs: number;
  /** Sending the pages, or the filter's output. */
  readonly linkMs: number;
  readonly filterMs: number;
}

/** The slower of the disk and the rest sets the pace (Riedel, "Active Disks"). */
export function elapsedMs({ diskMs, linkMs, filterMs }: Cost): number {
  return Math.max(diskMs, linkMs + filterMs);
}

/** Amiri and others' rule, from ABACUS: a move must save a share of the window just past, or noise would drive it. */
export function isWorthMoving(here: Cost, there: Cost, leastShare: number): boolean {
  return elapsedMs(here) - elapsedMs(there) > leastShare * elapsedMs(here);
}

/** The paper's 30% would let a scan stay where it takes 43% longer. */
const LEAST_SAVING = 0.1;
const WINDOW_MS = 1000;
/** A filter runs several times slower until its engine has been compiled, so the start is not judged. */
const WARM_UP_MS = 500;
const STEP_MS = 200;
const SMALLEST_STEP_BYTES = 256 * KIB;
const LARGEST_STEP_BYTES = 4 * MIB;
/** A trial takes at most this share of a window's pages. Those that lose cost about that share of the time. */
const TRIAL_PAGES_SHARE = 1 / 8;
const TRIAL_TIME_SHARE = 0.04;
const LONGEST_WAIT_MS = 30_000;

export interface Step {
  readonly place: Side;
  readonly mostBytes: number;
}

interface Sample extends Cost {
  readonly bytes: number;
}

const NOTHING: Sample = { bytes: 0, diskMs: 0, linkMs: 0, filterMs: 0 };

/** What takes a step's time at the costs of a sample. */
function stepBytes({ bytes, linkMs, filterMs }: Sample, mostBytes = LARGEST_STEP_BYTES): number {
  const affordable = bytes === 0 ? 0 : (bytes * STEP_MS) / (linkMs + filterMs);
  return Math.round(Math.max(Math.min(affordable, mostBytes, LARGEST_STEP_BYTES), SMALLEST_STEP_BYTES));
}

/** Chooses each step's side. After each window it tries the other side with a few pages, and moves if that pays. */
export class SideChooser {
  moves = 0;
  private side: Side = 'daemon';
  private window = NOTHING;
  private windowMs = WARM_UP_MS;
  private readonly latest: Record<Side, Sample> = { daemon: NOTHING, command: NOTHING };
  /** Time to spend here before the next trial. */
  private waitMs = 2 * WARM_UP_MS;
  /** What the side that was just left had cost, until a window here has shown whether the move was right. */
  private previous: Sample | undefined;
  private backoffMs = 2 * WINDOW_MS;
  private isTrialDue = false;

  constructor(private readonly fixed?: Side) {}

  next(): Step {
    const place = this.fixed ?? (this.isTrialDue ? this.other : this.side);
    const mostBytes = this.isTrialDue ? this.window.bytes * TRIAL_PAGES_SHARE : undefined;
    return { place, mostBytes: stepBytes(this.latest[place], mostBytes) };
  }

  /** Reports what the step from `next` cost. */
  record(bytes: number, cost: Cost): void {
    if (bytes === 0) return;
    const sample = { bytes, ...cost };
    this.latest[this.next().place] = sample;
    if (this.fixed) return;
    if (this.isTrialDue) this.judgeTrial(sample);
    else this.extendWindow(sample);
  }

  private get other(): Side {
    return this.side === 'daemon' ? 'command' : 'daemon';
  }

  private extendWindow({ bytes, diskMs, linkMs, filterMs }: Sample): void {
    const { window, previous } = this;
    this.window = {
      bytes: window.bytes + bytes,
      diskMs: window.diskMs + diskMs,
      linkMs: window.linkMs + linkMs,
      filterMs: window.filterMs + filterMs,
    };
    const spentMs = elapsedMs(this.window);
    if (spentMs < this.windowMs) return;
    this.previous = undefined;
    this.waitMs -= spentMs;
    if (previous && this.savesBy(previous, 0)) {
      // A few pages can make a side seem faster than it is: they fit in a link's burst, or in one turn on a busy processor.
      this.move(undefined);
      this.waitMs = this.backoffMs = Math.min(2 * this.backoffMs, LONGEST_WAIT_MS);
    } else if (this.waitMs <= 0 && this.savesBy({ ...NOTHING, bytes: 1 }, LEAST_SAVING)) {
      this.isTrialDue = true;
    } else {
      this.window = NOTHING;
    }
  }

  private judgeTrial(trial: Sample): void {
    this.isTrialDue = false;
    const lostMs = trial.linkMs + trial.filterMs - (trial.bytes * elapsedMs(this.window)) / this.window.bytes;
    this.waitMs = Math.min(lostMs / TRIAL_TIME_SHARE, LONGEST_WAIT_MS);
    this.windowMs = WINDOW_MS;
    if (this.savesBy(trial, LEAST_SAVING)) this.move(this.window);
    this.window = NOTHING;
  }

  /** Whether the window would have been shorter by that share, at the costs of a sample from the other side. */
  private savesBy({ bytes, linkMs, filterMs }: Sample, share: number): boolean {
    const { window } = this;
    const scale = window.bytes / bytes;
    return isWorthMoving(window, { diskMs: window.diskMs, linkMs: linkMs * scale, filterMs: filterMs * scale }, share);
  }

  private move(previous: Sample | undefined): void {
    this.side = this.other;
    this.previous = previous;
    this.windowMs = previous ? WINDOW_MS / 2 : WINDOW_MS;
    this.window = NOTHING;
    this.moves++;
  }
}
