import type { SpooledTrace } from '../trace/spool.js';
import type { Job, Result, Usage } from './job.js';
import { planOf } from './plan.js';

interface UsageReport {
  readonly reads: number;
  readonly read_misses: number;
  /** From 0 to 1; null without reads. */
  readonly hit_ratio: number | null;
  readonly writes: number;
  readonly hdd_seconds: number;
}

type Named = UsageReport & { readonly name: string };

/** One element of `simulate --json`. */
export interface RunReport extends UsageReport {
  readonly policy: string;
  readonly cache_bytes: number;
  readonly memory_bytes: number;
  readonly hdd_reads: number;
  readonly hdd_read_bytes: number;
  readonly hdd_read_seconds: number;
  readonly hdd_writes: number;
  readonly hdd_written_bytes: number;
  readonly ssd_written_bytes: number;
  readonly ssd_seconds: number;
  readonly block_reads?: number;
  readonly block_misses?: number;
  readonly volumes: readonly Named[];
  /** The costliest first. */
  readonly objects: readonly Named[];
}

function rounded(value: number): number {
  return Number(value.toFixed(6));
}

function usageReport({ reads, readMisses, writes, hddSeconds }: Usage): UsageReport {
  const hit_ratio = reads === 0 ? null : rounded(1 - readMisses / reads);
  return { reads, read_misses: readMisses, hit_ratio, writes, hdd_seconds: rounded(hddSeconds) };
}

export function runReport(trace: SpooledTrace, job: Job, result: Result): RunReport {
  return {
    policy: job.policy,
    cache_bytes: job.cacheBytes,
    memory_bytes: planOf(trace, job).memory.ramTierBytes,
    ...usageReport(result),
    hdd_reads: result.hddReads,
    hdd_read_bytes: result.hddReadBytes,
    hdd_read_seconds: rounded(result.hddReadSeconds),
    hdd_writes: result.hddWrites,
    hdd_written_bytes: result.hddWrittenBytes,
    ssd_written_bytes: result.ssdWrittenBytes,
    ssd_seconds: rounded(result.ssdSeconds),
    block_reads: result.blocks?.reads,
    block_misses: result.blocks?.misses,
    volumes: result.volumes.map((usage, volume) => ({ name: trace.volumes[volume].name, ...usageReport(usage) })),
    objects: [...result.objects]
      .filter(([id]) => id !== 0)
      .map(([id, usage]) => ({ name: trace.objects.get(id) ?? `object ${id}`, ...usageReport(usage) }))
      .sort((a, b) => b.hdd_seconds - a.hdd_seconds),
  };
}
