import type { Mode } from '../../cache/core/settings.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import type { Kind } from '../../policies/hint.js';

// What `advise --json` prints. Figures that need times are null for a trace without them.

export interface StreamReport {
  readonly reads: number;
  readonly writes: number;
  readonly read_bytes: number;
  readonly written_bytes: number;
  readonly reads_per_second: number | null;
  readonly writes_per_second: number | null;
  readonly peak_requests_per_second: number | null;
  readonly mean_request_bytes: number;
  /** The mean number of requests in a sequential run. */
  readonly run_length: number;
  readonly burst_seconds: number | null;
  readonly gap_seconds: number | null;
  readonly touched_bytes: number;
  /** The share of all touches that go to the hottest fifth of the touched blocks. */
  readonly hottest_fifth_share: number;
  /** The share of the blocks used in an eighth of the trace that were used in the eighth before. */
  readonly period_overlap: number;
}

/** What the trace costs under one set-up. */
export interface Cost {
  readonly hdd_seconds: number;
  /** The busy time of the volumes and of the SSD together. */
  readonly io_seconds: number;
  /** Null without reads. */
  readonly read_hit_ratio: number | null;
  readonly ssd_written_bytes: number;
}

export interface NamedStreamReport extends StreamReport {
  readonly name: string;
  /** Its busiest peers, and the share of its bursts in which each is active too. */
  readonly burst_overlaps: readonly { readonly name: string; readonly share: number }[];
  readonly uncached_hdd_seconds: number;
  /** Under the recommended set-up. */
  readonly hdd_seconds: number;
}

export interface VolumeReport extends NamedStreamReport {
  readonly size_bytes: number;
}

export type Action = 'pin' | 'cache' | 'bypass';

export interface ObjectReport extends NamedStreamReport {
  readonly volume: string;
  readonly kind: Kind;
  readonly action: Action;
}

export interface FrontierPoint extends Cost {
  readonly cache_bytes: number;
  /** Null without a price. */
  readonly cost_per_month: number | null;
}

export interface Recommendation extends FrontierPoint {
  readonly reason: 'knee' | 'budget' | 'sla' | 'little_gain';
  readonly mode: Mode;
  readonly policy: string;
  readonly memory_bytes: number;
}

interface PolicyReport extends Cost {
  readonly policy: string;
  readonly mode: Mode;
  readonly cache_bytes: number;
}

export interface SlaReport {
  readonly met: boolean;
  readonly met_without_cache: boolean;
  /** The most that `io_seconds` may be. */
  readonly max_io_seconds: number;
  /** The least that any set-up within the budget reaches. */
  readonly best_io_seconds: number;
}

/** Object names. `cache` lists those that were pinned or bypassed when recorded, and go back to the policy. */
export type Actions = Readonly<Record<Action, readonly string[]>>;

export interface PlacementReport extends Actions {
  /** Whether the simulator bore the optimiser out. If not, no rule is advised. */
  readonly adopted: boolean;
  readonly hdd_seconds: number;
  readonly hdd_seconds_without: number;
}

export interface BalanceReport {
  readonly balanced: boolean;
  readonly moved_bytes: number;
  readonly busiest_hdd_seconds_before: number;
  readonly busiest_hdd_seconds: number;
  readonly moves: readonly {
    readonly name: string;
    readonly from: string;
    readonly to: string;
    readonly bytes: number;
  }[];
}

export interface Separation {
  /** A sequential stream. */
  readonly name: string;
  readonly volume: string;
  /** The streams that break into its runs, worst first. */
  readonly from: readonly string[];
  readonly contention: number;
  readonly saved_hdd_seconds: number;
}

/** ALIS's heat clustering and run clustering, and BORG's graph. */
export type LayoutMethod = 'heat' | 'runs' | 'graph';

export interface TableLayout {
  /** Null for what belongs to no named object. */
  readonly name: string | null;
  readonly volume: string;
  readonly kind: Kind;
  readonly method: LayoutMethod;
  readonly repeated_share: number;
  /** On the second half of its reads, without the rewrite. */
  readonly saved_hdd_seconds: number;
  /** Of the time that its misses take, each by itself. */
  readonly saved_share: number;
  /** At the least: as two copies in order. */
  readonly rewrite_hdd_seconds: number;
}

export interface LayoutReport {
  /** Of the scattered misses in the second half, those that repeat a sequence from the first. Null without any. */
  readonly repeated_share: number | null;
  /** Those that are worth storing in another order. */
  readonly tables: readonly TableLayout[];
}

export interface HeatMap {
  readonly volume: string;
  readonly start_bytes: number;
  readonly end_bytes: number;
  /** `requests[offset][time]`, in equal steps. */
  readonly requests: readonly (readonly number[])[];
}

/** Whether the trace is long enough to size a cache by. */
export interface GrowthReport {
  /** If so, the recommended size is only a lower bound. */
  readonly too_short: boolean;
  /** The share of the data that first appears in the last eighth of the trace. */
  readonly late_share: number;
  /** How many times as long to record, and how long that is. Null if the trace is long enough. */
  readonly record_times: number | null;
  readonly record_seconds: number | null;
}

/** What a trace of a bare disk shows of that disk. */
export interface DiskReport {
  readonly busy_seconds: number;
  /** Of the trace's time. */
  readonly busy_share: number;
  /** With any queueing. Null without reads. */
  readonly read_latency_ms: number | null;
  /** Why no cache can help, if none can. */
  readonly no_gain: 'idle' | 'fast' | null;
  /** Null if too few requests were timed. */
  readonly profile: DeviceProfile | null;
}

export interface ModeReport extends FrontierPoint {
  readonly mode: Mode;
}

export interface Advice {
  readonly growth: GrowthReport;
  /** Null unless the trace was recorded with `--device`. */
  readonly disk: DiskReport | null;
  /** The mode that was asked for, as recommended, and then the others that cache writes. */
  readonly modes: readonly ModeReport[];
  readonly workload: StreamReport & { readonly duration_seconds: number | null };
  readonly volumes: readonly VolumeReport[];
  readonly objects: readonly ObjectReport[];
  readonly uncached: Cost;
  readonly frontier: readonly FrontierPoint[];
  /** Of the SSD. `currency` is the sign that the price was written with. */
  readonly price: { readonly per_gib_month: number; readonly currency: string | null } | null;
  readonly knee_bytes: number;
  readonly recommended: Recommendation;
  readonly sla: SlaReport | null;
  /** At one size, without rules. */
  readonly policies: readonly PolicyReport[];
  /** Null if the trace names no object, or the optimiser would leave all to the policy. */
  readonly placement: PlacementReport | null;
  /** Null with one volume. */
  readonly balance: BalanceReport | null;
  readonly separations: readonly Separation[];
  readonly layout: LayoutReport;
  readonly toml: string;
  readonly warnings: readonly string[];
  readonly assumptions: readonly string[];
}
