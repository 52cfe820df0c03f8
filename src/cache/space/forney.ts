/** The paper's 5 can never be passed with five volumes or fewer, as the waits are relative to their mean. */
const THRESHOLD = 1.5;
/** The base correction, as a share of the cache. */
const STEP_SHARE = 0.002;
const MOST_DOUBLINGS = 6;
/** Relative waits this close count as constant. */
const STEADY = 0.01;

/** Forney, Arpaci-Dusseau and Arpaci-Dusseau, "Storage-aware caching", §3.1: room goes where requests wait longest. */
export class Repartitioner {
  private lastRelativeWaits: readonly number[] = [];
  /** By partition: for how many epochs in a row it has been warming. */
  private readonly warmings: number[] = [];

  /** Given each partition's wait in an epoch, returns the blocks that it gains or gives. */
  moves(waitsMs: readonly number[], capacity: number): number[] {
    const meanMs = sum(waitsMs) / waitsMs.length;
    const relativeWaits = waitsMs.map((waitMs) => (meanMs > 0 ? waitMs / meanMs : 1));
    const gains = relativeWaits.map((relative, index) => this.stepsOf(index, relative) * STEP_SHARE * capacity);
    this.lastRelativeWaits = relativeWaits;
    const inverses = relativeWaits.map((relative) => Math.max(0, 1 - relative));
    return gains.map((gain, index) => (inverses[index] > 0 ? (-sum(gains) * inverses[index]) / sum(inverses) : gain));
  }

  private stepsOf(index: number, relativeWait: number): number {
    const rise = relativeWait - (this.lastRelativeWaits[index] ?? 0);
    const isWarming = relativeWait > THRESHOLD && rise > STEADY;
    this.warmings[index] = isWarming ? (this.warmings[index] ?? 0) + 1 : 0;
    if (isWarming) return 2 ** Math.min(this.warmings[index] - 1, MOST_DOUBLINGS);
    return relativeWait > THRESHOLD && rise >= -STEADY ? 1 : 0;
  }
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
