import { KIB, MIB } from '../base/units.js';

/** Zeroing, trimming and 'other' work, such as opening the device, have no usual time. */
export type IoType = 'read' | 'write' | 'flush' | 'zero' | 'other';

/** The types are numbered 0 for a read, 1 for a write, 2 for a flush and this for the rest. */
const UNTIMED = 3;

const SIZES = 8;
const DISTANCES = 3;
const DEPTHS = 6;
/** The newest sample's share of the estimate, as in Zaki's paper. */
const NEW_WEIGHT = 0.8;
/** A device is slow at a quarter of its usual speed. Longer seeks and a colder drive cache can explain less. */
const SLOW_AT = 4;
/** A device is slow once it has been busy this long at such a speed. One stall counts for a third at most. */
const EVIDENCE_MS = 3000;
/** A slowdown that lasts this long becomes the device's usual speed. */
const USUAL_AFTER_MS = 3_600_000;
const LEAST_SAMPLES = 16;
/** The usual time rises sooner than it falls, so that a lucky spell sets no standard. */
const SAMPLES_TO_RISE = 256;
const SAMPLES_TO_FALL = 4096;

export function nextSpeed(estimate: number, sample: number): number {
  return NEW_WEIGHT * sample + (1 - NEW_WEIGHT) * estimate;
}

function log2(value: number): number {
  return 31 - Math.clz32(Math.max(1, value));
}

/**
 * A running estimate of a device's speed, after Zaki's fault masking. It goes by service time, which a queue does not
 * lengthen, and holds each request against the usual time for its class: its type, size, distance from the last one
 * and queue depth. So neither more load nor another sort of load looks like a fault.
 */
export class SpeedEstimator {
  /** 1 is the usual speed. It is held while the device is idle. */
  ratio = 1;
  private slowSinceMs: number | undefined;
  private evidenceMs = 0;
  private readonly usualMs = new Float64Array((UNTIMED + 1) * SIZES * DISTANCES * DEPTHS);
  private readonly samples = new Float64Array(this.usualMs.length);
  /** This period's requests, by class. */
  private readonly counts = new Float64Array(this.usualMs.length);
  private readonly spentMs = new Float64Array(this.usualMs.length);
  private readonly seen: number[] = [];
  private nextOffsetBytes = 0;
  private unflushedBytes = 0;

  /** `quickMs`: a request that takes no longer than this is as good as usual, whatever the device has done before. */
  constructor(private readonly quickMs: number) {}

  get isSlow(): boolean {
    return this.slowSinceMs !== undefined;
  }

  /** Picks the class of a request as it is sent. A flush counts as large as what was written before it. */
  classify(type: IoType, offsetBytes: number, lengthBytes: number): number {
    const sizeBytes = type === 'flush' ? this.unflushedBytes : lengthBytes;
    const distanceBytes = type === 'flush' ? 0 : Math.abs(offsetBytes - this.nextOffsetBytes);
    if (type === 'write') this.unflushedBytes += lengthBytes;
    if (type === 'flush') this.unflushedBytes = 0;
    else this.nextOffsetBytes = offsetBytes + lengthBytes;
    const size = Math.min(SIZES - 1, log2(sizeBytes / (8 * KIB)) >> 1);
    const distance = distanceBytes <= 64 * KIB ? 0 : distanceBytes <= 4 * MIB ? 1 : 2;
    const row = type === 'read' ? 0 : type === 'write' ? 1 : type === 'flush' ? 2 : UNTIMED;
    return ((row * SIZES + size) * DISTANCES + distance) * DEPTHS;
  }

  /** `depth` is the number of requests in flight when it began or when it ended, whichever is larger. */
  record(speedClass: number, depth: number, serviceMs: number): void {
    const index = speedClass + Math.min(DEPTHS - 1, log2(depth));
    if (this.counts[index]++ === 0) this.seen.push(index);
    this.spentMs[index] += serviceMs;
  }

  /** `lagMs` is how late this process has been to notice things, which is not the device's fault. */
  endPeriod(nowMs: number, lagMs: number): void {
    let [expectedMs, spentMs] = [0, 0];
    for (const index of this.seen) {
      const usualMs = this.usualOf(index);
      if (usualMs === undefined) continue;
      const depth = 2 ** (index % DEPTHS);
      expectedMs += this.counts[index] * Math.max(usualMs, (this.quickMs + lagMs) / depth);
      spentMs += this.spentMs[index];
    }
    if (spentMs > 0) this.weigh(Math.min(1, expectedMs / spentMs), spentMs, expectedMs, nowMs);
    const isUsual = !this.isSlow && this.evidenceMs === 0 && this.ratio > 1 / 2;
    for (const index of this.seen.splice(0)) {
      if (isUsual || this.usualOf(index) === undefined) this.learn(index);
      this.counts[index] = this.spentMs[index] = 0;
    }
    if (nowMs - (this.slowSinceMs ?? nowMs) < USUAL_AFTER_MS) return;
    this.samples.fill(0);
    [this.ratio, this.evidenceMs, this.slowSinceMs] = [1, 0, undefined];
  }

  private weigh(sample: number, spentMs: number, expectedMs: number, nowMs: number): void {
    this.ratio = nextSpeed(this.ratio, sample);
    const changeMs = this.ratio < 1 / SLOW_AT ? Math.min(spentMs, EVIDENCE_MS / 3) : -Math.max(spentMs, expectedMs, 50);
    this.evidenceMs = Math.max(0, Math.min(EVIDENCE_MS, this.evidenceMs + changeMs));
    if (this.evidenceMs === EVIDENCE_MS) this.slowSinceMs ??= nowMs;
    if (this.evidenceMs === 0) this.slowSinceMs = undefined;
  }

  /** A slowdown deepens the queue, and a deeper queue never lowers throughput: so a shallower one can stand in. */
  private usualOf(index: number): number | undefined {
    if (index >= UNTIMED * SIZES * DISTANCES * DEPTHS) return undefined;
    for (let known = index; known >= index - (index % DEPTHS); known--) {
      if (this.samples[known] >= LEAST_SAMPLES) return this.usualMs[known];
    }
    return undefined;
  }

  private learn(index: number): void {
    const count = this.counts[index];
    const errorMs = this.spentMs[index] / count - this.usualMs[index];
    this.samples[index] += count;
    const memory = Math.min(this.samples[index], errorMs > 0 ? SAMPLES_TO_RISE : SAMPLES_TO_FALL);
    this.usualMs[index] += errorMs * Math.min(1, count / memory);
  }
}
