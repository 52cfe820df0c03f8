import { KIB } from '../../base/units.js';
import type { IoCosts } from '../../policies/policy.js';

/** A 7,200 rpm disk, with the SSD at the ratios that Liu measured (1 : 3 : 70 : 50). */
export const NOMINAL_COSTS: IoCosts = {
  ssdReadMs: 10 / 70,
  ssdWriteMs: 30 / 70,
  backingReadMs: 10,
  backingWriteMs: 500 / 70,
  backingMsPerByte: 1 / 200e3,
};
const SMALL_BYTES = 512 * KIB;
const MEMORY_SAMPLES = 512;
const FASTEST_MS = 0.001;

/** A mean that follows the last few hundred samples. Without samples it holds its value. */
class RunningMean {
  samples = 0;

  constructor(public value: number) {}

  add(sample: number): void {
    this.samples = Math.min(this.samples + 1, MEMORY_SAMPLES);
    this.value += (sample - this.value) / this.samples;
  }
}

/** What one volume's I/O costs, from its profile or from the requests that it serves anyway. */
export class CostEstimate {
  /** What policies work with; see `balanceCosts`. */
  forPolicy: IoCosts;
  /** Above 1 while the volume is slow. Its blocks are then worth that much more, and it is not measured. */
  slowdown = 1;
  private readonly readMs = new RunningMean(NOMINAL_COSTS.backingReadMs);
  private readonly writeMs = new RunningMean(NOMINAL_COSTS.backingWriteMs);
  private readonly largeReadMs = new RunningMean(0);
  private readonly largeReadBytes = new RunningMean(0);

  constructor(readonly profiled: IoCosts | undefined) {
    this.forPolicy = profiled ?? NOMINAL_COSTS;
  }

  get isSlow(): boolean {
    return this.slowdown > 1;
  }

  get isMeasured(): boolean {
    return !this.profiled && this.readMs.samples > 0;
  }

  setSlowdown(slowdown: number): void {
    this.slowdown = slowdown;
  }

  /** `slowestMs` is the measured read time of the slowest volume. */
  rebalance(slowestMs: number): void {
    const usual = this.isMeasured ? weighed(this.measured(), slowestMs) : (this.profiled ?? NOMINAL_COSTS);
    this.forPolicy = {
      ...usual,
      backingReadMs: usual.backingReadMs * this.slowdown,
      backingWriteMs: usual.backingWriteMs * this.slowdown,
      backingMsPerByte: usual.backingMsPerByte * this.slowdown,
    };
  }

  noteRead(lengthBytes: number, serviceMs: number): void {
    if (this.isSlow) return;
    if (lengthBytes <= SMALL_BYTES) {
      this.readMs.add(serviceMs);
      return;
    }
    this.largeReadMs.add(serviceMs);
    this.largeReadBytes.add(lengthBytes);
  }

  noteWrite(lengthBytes: number, serviceMs: number): void {
    if (lengthBytes <= SMALL_BYTES && !this.isSlow) this.writeMs.add(serviceMs);
  }

  measured(): IoCosts {
    if (this.profiled) return this.profiled;
    const backingReadMs = Math.max(this.readMs.value, FASTEST_MS);
    // A large read may or may not include a seek, so it shows only a transfer slower than the nominal one.
    const transferMs = this.largeReadMs.value - backingReadMs;
    const backingMsPerByte = Math.max(
      NOMINAL_COSTS.backingMsPerByte,
      transferMs / Math.max(this.largeReadBytes.value, SMALL_BYTES),
    );
    return { ...NOMINAL_COSTS, backingReadMs, backingWriteMs: this.writeMs.value, backingMsPerByte };
  }
}

/**
 * Volumes are weighed against each other by their measured reads, but the slowest never counts as faster than a
 * nominal disk: a volume is cached in order to spare it, however quick an idle array or its own cache makes it look.
 */
export function balanceCosts(estimates: readonly Readonly<CostEstimate>[]): void {
  const measured = estimates.filter((estimate) => estimate.isMeasured);
  const slowestMs = Math.max(...measured.map((estimate) => estimate.measured().backingReadMs));
  for (const estimate of estimates) estimate.rebalance(slowestMs);
}

function weighed(costs: IoCosts, slowestMs: number): IoCosts {
  const scale = costs.backingReadMs / Math.min(slowestMs, NOMINAL_COSTS.backingReadMs);
  return {
    ...NOMINAL_COSTS,
    backingReadMs: NOMINAL_COSTS.backingReadMs * scale,
    backingWriteMs: NOMINAL_COSTS.backingWriteMs * scale,
    backingMsPerByte: costs.backingMsPerByte * Math.min(scale, 1),
  };
}
