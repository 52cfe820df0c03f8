import { GIB, MIB } from '../../base/units.js';
import type { Cost } from '../report/report.js';

/** Of the data that the trace touches. The last leaves room for the engine's reserve and for what it reads ahead. */
const SIZE_SHARES = [1 / 64, 1 / 24, 1 / 10, 1 / 6, 1 / 4, 3 / 8, 0.55, 0.8, 1.25];

/** More SSD still buys much while it would save this share of the disk time that is left, and of that without a cache. */
const MUCH_OF_WHAT_IS_LEFT = 0.15;
const MUCH_OF_UNCACHED = 0.01;

export interface Point {
  readonly cacheBytes: number;
  readonly cost: Cost;
}

/** To two significant digits of MiB or GiB, as a person would write it. */
export function roundSize(bytes: number, round: (value: number) => number = Math.ceil): number {
  const unitBytes = bytes >= 10 * GIB ? GIB : MIB;
  const stepBytes = unitBytes * 10 ** Math.max(0, Math.floor(Math.log10(bytes / unitBytes)) - 1);
  return round(bytes / stepBytes) * stepBytes;
}

/** The sizes to try, in order. A budget within their range is one of them. */
export function frontierSizes(touchedBytes: number, leastBytes: number, budgetBytes: number): number[] {
  const sizes = SIZE_SHARES.map((share) => roundSize(Math.max(leastBytes, share * touchedBytes)));
  if (budgetBytes < Math.max(...sizes)) sizes.push(budgetBytes);
  return [...new Set(sizes)].sort((a, b) => a - b);
}

/** The value at `cacheBytes` of the line through points that are in order of size; level beyond its ends. */
function interpolate<T extends { cacheBytes: number }>(
  points: readonly T[],
  cacheBytes: number,
  value: (point: T) => number,
): number {
  const above = points.findIndex((point) => point.cacheBytes >= cacheBytes);
  if (above <= 0) return value(points[above === 0 ? 0 : points.length - 1]);
  const [low, high] = [points[above - 1], points[above]];
  return value(low) + ((value(high) - value(low)) * (cacheBytes - low.cacheBytes)) / (high.cacheBytes - low.cacheBytes);
}

function scaled(cost: Cost, ratioOf: (figure: (cost: Cost) => number) => number): Cost {
  const corrected = (figure: (cost: Cost) => number): number => figure(cost) * ratioOf(figure);
  const missRatio = corrected(({ read_hit_ratio }) => 1 - (read_hit_ratio ?? 0));
  const hdd_seconds = corrected(({ hdd_seconds }) => hdd_seconds);
  return {
    hdd_seconds,
    io_seconds: hdd_seconds + corrected(({ io_seconds, hdd_seconds }) => io_seconds - hdd_seconds),
    read_hit_ratio: cost.read_hit_ratio === null ? null : Math.max(0, 1 - missRatio),
    ssd_written_bytes: Math.round(corrected(({ ssd_written_bytes }) => ssd_written_bytes)),
  };
}

/** I/O time against cache size: estimates from a sample, corrected by the points that were checked on the trace itself. */
export class Frontier {
  private checked: Point[] = [];

  /** In order of size. */
  constructor(private readonly estimates: readonly Point[]) {}

  addChecked(point: Point): void {
    const others = this.checked.filter(({ cacheBytes }) => cacheBytes !== point.cacheBytes);
    this.checked = [...others, point].sort((a, b) => a.cacheBytes - b.cacheBytes);
  }

  /** Corrects a sample's result by how far the sample was out at the nearest checked sizes. */
  correct({ cacheBytes, cost }: Point): Cost {
    if (this.checked.length === 0) return cost;
    return scaled(cost, (figure) =>
      interpolate(this.checked, cacheBytes, (exact) => {
        const estimate = interpolate(this.estimates, exact.cacheBytes, (point) => figure(point.cost));
        return estimate === 0 ? 1 : figure(exact.cost) / estimate;
      }),
    );
  }

  /** Times never rise along it: where a larger cache does worse, one may use only part of the SSD. */
  get points(): Point[] {
    const unchecked = this.estimates.filter((point) => this.checked.every((c) => c.cacheBytes !== point.cacheBytes));
    const points = [...this.checked, ...unchecked.map((point) => ({ ...point, cost: this.correct(point) }))];
    let best: Cost | undefined;
    return points
      .sort((a, b) => a.cacheBytes - b.cacheBytes)
      .map(({ cacheBytes, cost }) => {
        if (!best || cost.hdd_seconds < best.hdd_seconds) best = cost;
        return { cacheBytes, cost: best };
      });
  }

  get best(): Point {
    return this.points[this.points.length - 1];
  }

  /** The smallest size that comes within 1% of the best that the budget buys. */
  bestWithin(budgetBytes: number): Point {
    const affordable = this.points.filter(({ cacheBytes }) => cacheBytes <= budgetBytes);
    const leastSeconds = affordable[affordable.length - 1].cost.hdd_seconds;
    return affordable.find(({ cost }) => cost.hdd_seconds <= 1.01 * leastSeconds) as Point;
  }

  /** The first point from the bend of the curve on, past which more SSD buys little. */
  knee(uncached: Cost): Point {
    const { cacheBytes: bendBytes } = this.bend(uncached);
    const leastSeconds = this.best.cost.hdd_seconds;
    const isEnough = ({ hdd_seconds }: Cost): boolean =>
      hdd_seconds - leastSeconds <=
      Math.max(MUCH_OF_WHAT_IS_LEFT * hdd_seconds, MUCH_OF_UNCACHED * uncached.hdd_seconds);
    return this.points.find(({ cacheBytes, cost }) => cacheBytes >= bendBytes && isEnough(cost)) as Point;
  }

  /**
   * The point furthest below the straight line from no cache to the largest: past it, SSD buys less than it does on
   * average. The line cannot start at the smallest cache, which on a small trace is past the bend already.
   */
  private bend(uncached: Cost): Point {
    const { points } = this;
    // A cache too small for its workload can be worse than none.
    const start = uncached.hdd_seconds > points[0].cost.hdd_seconds ? { cacheBytes: 0, cost: uncached } : points[0];
    const ends = [start, this.best];
    const depth = ({ cacheBytes, cost }: Point): number =>
      interpolate(ends, cacheBytes, (end) => end.cost.hdd_seconds) - cost.hdd_seconds;
    const deepest = points.reduce((best, point) => (depth(point) > depth(best) ? point : best));
    // A line that is straight, or bulges upward, pays all the way to its end.
    if (depth(deepest) <= 0.02 * start.cost.hdd_seconds) return this.bestWithin(Infinity);
    // After a bend the curve may run along the line, and noise would then decide which point is deepest.
    return points.find((point) => depth(point) >= depth(deepest) - 0.01 * deepest.cost.hdd_seconds) as Point;
  }

  /** The least size at which the line keeps within `maxIoSeconds`, if it ever does. */
  sizeFor(maxIoSeconds: number): number | undefined {
    const { points } = this;
    const first = points.findIndex(({ cost }) => cost.io_seconds <= maxIoSeconds);
    if (first <= 0) return points[first]?.cacheBytes;
    const [low, high] = [points[first - 1], points[first]];
    // A little inside the limit, so that the check seldom has to be repeated.
    const share = (low.cost.io_seconds - 0.99 * maxIoSeconds) / (low.cost.io_seconds - high.cost.io_seconds);
    return Math.min(high.cacheBytes, roundSize(low.cacheBytes + share * (high.cacheBytes - low.cacheBytes)));
  }
}
