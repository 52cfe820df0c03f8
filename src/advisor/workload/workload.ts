import { volumeIdOf } from '../../base/io/block-key.js';
import type { NamedStreamReport, StreamReport } from '../report/report.js';
import { PERIODS } from './block-usage.js';
import type { StreamStats } from './stream.js';
import type { WorkloadSurvey } from './survey.js';

const PEERS_SHOWN = 3;

type Skew = Pick<StreamReport, 'touched_bytes' | 'hottest_fifth_share' | 'period_overlap'>;

/** BORG's measures of skew and of locality in time. */
function skew({ blocks }: WorkloadSurvey, stream: StreamStats, entries: readonly number[]): Skew {
  // A few very hot blocks make a sample of the hot end unsteady, so the cold end is what is summed.
  const touches = Uint32Array.from(entries, (entry) => blocks.touches[entry]).sort();
  const coldTouches = touches.subarray(0, Math.floor(0.8 * touches.length)).reduce((sum, count) => sum + count, 0);
  let used = 0;
  let usedBefore = 0;
  for (const entry of entries) {
    for (let period = 1; period < PERIODS; period++) {
      const pair = (blocks.periods[entry] >> (period - 1)) & 3;
      if (pair >= 2) used++;
      if (pair === 3) usedBefore++;
    }
  }
  return {
    touched_bytes: blocks.bytesOf(entries.length),
    hottest_fifth_share: Math.max(0.2, 1 - (coldTouches * blocks.weight) / Math.max(1, stream.blockTouches)),
    period_overlap: usedBefore / Math.max(1, used),
  };
}

function describeStream(survey: WorkloadSurvey, stream: StreamStats, entries: readonly number[]): StreamReport {
  const slots = stream.slots.length;
  const slotSeconds = survey.slotMs === undefined ? undefined : survey.slotMs / 1000;
  const rate = (count: number, inSlots: number): number | null =>
    slotSeconds === undefined ? null : count / (inSlots * slotSeconds);
  const { bursts, activeSlots } = stream.bursts();
  const perBurst = (count: number): number | null =>
    slotSeconds === undefined ? null : (count * slotSeconds) / Math.max(1, bursts);
  return {
    reads: stream.reads,
    writes: stream.writes,
    read_bytes: stream.readBytes,
    written_bytes: stream.writtenBytes,
    reads_per_second: rate(stream.reads, slots),
    writes_per_second: rate(stream.writes, slots),
    peak_requests_per_second: rate(Math.max(...stream.slots), 1),
    mean_request_bytes: stream.meanRequestBytes,
    run_length: stream.runLength,
    burst_seconds: perBurst(activeSlots),
    gap_seconds: perBurst(slots - activeSlots),
    ...skew(survey, stream, entries),
  };
}

export function describeWhole(survey: WorkloadSurvey): StreamReport {
  const [entries] = survey.blocks.groupBy(1, () => 0);
  return describeStream(survey, survey.whole, entries);
}

export interface NamedStream {
  readonly name: string;
  readonly stream: StreamStats;
  readonly entries: readonly number[];
}

export function volumeStreams({ trace, volumes, blocks }: WorkloadSurvey): NamedStream[] {
  const entries = blocks.groupBy(volumes.length, (entry) => volumeIdOf(blocks.keys[entry]));
  return volumes.map((stream, volume) => ({ name: trace.volumes[volume].name, stream, entries: entries[volume] }));
}

/** Describes streams that are compared with one another: the volumes, or the objects. */
export function describePeers(
  survey: WorkloadSurvey,
  peers: readonly NamedStream[],
): Omit<NamedStreamReport, 'uncached_hdd_seconds' | 'hdd_seconds'>[] {
  const busiest = peers.toSorted((a, b) => b.stream.requests - a.stream.requests);
  return peers.map(({ name, stream, entries }) => ({
    name,
    ...describeStream(survey, stream, entries),
    burst_overlaps: busiest
      .filter((other) => other.stream !== stream)
      .slice(0, PEERS_SHOWN)
      .map((other) => ({ name: other.name, share: stream.overlap(other.stream) })),
  }));
}
