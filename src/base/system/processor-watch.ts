import { readFileSync } from 'node:fs';

const SAMPLE_MS = 1000;
const LEAST_IDLE_SHARE = 0.05;
/** A burst is over before storing it plain would have helped anyone. */
const SHORT_SAMPLES = 3;

/** Counts since the boot. */
export interface ProcessorUse {
  readonly idleTicks: number;
  readonly allTicks: number;
  /** How often the container's quota ran out. */
  readonly throttles: number;
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}

function readProcessorUse(): ProcessorUse {
  const ticks = (/^cpu +(.*)/.exec(textOf('/proc/stat'))?.[1] ?? '').split(' ').slice(0, 8).map(Number);
  return {
    idleTicks: ticks[3] + ticks[4],
    allTicks: ticks.reduce((sum, each) => sum + each, 0),
    throttles: Number(/^nr_throttled (\d+)/m.exec(textOf('/sys/fs/cgroup/cpu.stat'))?.[1] ?? 0),
  };
}

/** Whether this is a container with a limit on its processor time. */
export function hasProcessorQuota(): boolean {
  return /^\d/.test(textOf('/sys/fs/cgroup/cpu.max') || textOf('/sys/fs/cgroup/cpu/cpu.cfs_quota_us'));
}

/** Says whether the host has had no processor time to spare for some seconds. It looks only when it is asked. */
export class ProcessorWatch {
  private last: ProcessorUse | undefined;
  private dueMs = 0;
  private shortSamples = 0;

  constructor(private readonly read: () => ProcessorUse = readProcessorUse) {}

  isShort(nowMs: number): boolean {
    if (nowMs >= this.dueMs) {
      const [before, now] = [this.last, this.read()];
      const isShort =
        before !== undefined &&
        (now.idleTicks - before.idleTicks < (now.allTicks - before.allTicks) * LEAST_IDLE_SHARE ||
          (now.throttles > before.throttles && nowMs < this.dueMs + SAMPLE_MS));
      this.shortSamples = isShort ? this.shortSamples + 1 : 0;
      this.last = now;
      this.dueMs = nowMs + SAMPLE_MS;
    }
    return this.shortSamples >= SHORT_SAMPLES;
  }
}
