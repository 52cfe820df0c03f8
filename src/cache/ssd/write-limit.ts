import type { Clock } from '../../base/async/clock.js';

export interface WriteLimitStatus {
  readonly bytesPerDay: number;
  /** What may be written now. It is negative once write-back writes have borrowed. */
  readonly allowanceBytes: number;
  /** 'copies' means every write except those of write-back mode. */
  readonly holdsBack: 'nothing' | 'copies' | 'everything';
}

const DAY_MS = 86_400_000;
/** In days of the limit: the allowance at a start, the most that is saved up, and the most that is borrowed. */
const FIRST_DAYS = 1 / 24;
const SAVED_DAYS = 1;
const BORROWED_DAYS = 1 / 4;

/**
 * Holds the SSD's wear to a number of drive writes a day. Copies of what the volume has stop when the allowance is
 * spent. Only write-back writes may borrow, so commits are the last to feel the limit.
 */
export class WriteLimit {
  private bytesPerDay = Infinity;
  private allowanceBytes = 0;
  private settledMs = 0;
  private settledBytes = 0;

  /** `writtenBytes`: all that has reached the SSD, for whatever reason. */
  constructor(
    private readonly clock: Clock,
    private readonly cacheBytes: number,
    private readonly writtenBytes: () => number,
  ) {}

  get allowsCopies(): boolean {
    return this.allowanceDays() > 0;
  }

  get allowsWriteBack(): boolean {
    return this.allowanceDays() > -BORROWED_DAYS;
  }

  /** A change keeps the allowance or the debt, as a share of a day. */
  configure(driveWritesPerDay = Infinity): void {
    const days = this.bytesPerDay === Infinity ? FIRST_DAYS : this.allowanceDays();
    this.bytesPerDay = driveWritesPerDay * this.cacheBytes;
    this.allowanceBytes = days * this.bytesPerDay;
    this.settledMs = this.clock.nowMs();
    this.settledBytes = this.writtenBytes();
  }

  status(): WriteLimitStatus | undefined {
    if (this.bytesPerDay === Infinity) return undefined;
    const holdsBack = this.allowsCopies ? 'nothing' : this.allowsWriteBack ? 'copies' : 'everything';
    return { bytesPerDay: this.bytesPerDay, allowanceBytes: this.allowanceBytes, holdsBack };
  }

  private allowanceDays(): number {
    const { bytesPerDay } = this;
    if (bytesPerDay === Infinity) return Infinity;
    const [nowMs, writtenBytes] = [this.clock.nowMs(), this.writtenBytes()];
    const changeBytes = ((nowMs - this.settledMs) / DAY_MS) * bytesPerDay - (writtenBytes - this.settledBytes);
    this.allowanceBytes = Math.min(this.allowanceBytes + changeBytes, SAVED_DAYS * bytesPerDay);
    this.settledMs = nowMs;
    this.settledBytes = writtenBytes;
    return this.allowanceBytes / bytesPerDay;
  }
}
