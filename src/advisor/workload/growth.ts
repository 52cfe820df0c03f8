import type { GrowthReport } from '../report/report.js';
import { PERIODS } from './block-usage.js';
import type { WorkloadSurvey } from './survey.js';

/** A trace that touches new data at a steady rate finds an eighth of it in its last eighth. */
const STILL_GROWING = 0.05;
/** The longer recording should pass that test with room to spare. */
const SETTLED = 0.03;
/** If new data is less than this share of the last requests, it can change no hit ratio by more. */
const LEAST_NEW_SHARE = 0.02;
/** A day covers the daily cycle. What is still new after that is new data, which no cache could hold. */
const DAY_SECONDS = 86_400;
/** Logs are written to new places for ever, so writes count only where there are next to no reads. */
const LEAST_READ_SHARE = 0.05;
const MOST_TIMES_LONGER = 1000;
const ROUND_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 240, 480, 720, 1440].map((minutes) => 60 * minutes);

interface UseCounts {
  /** Blocks that were used at all, exactly once and exactly twice. */
  readonly used: number;
  readonly once: number;
  readonly twice: number;
  /** Blocks that were first used in the last period. */
  readonly late: number;
  readonly uses: number;
}

function countUses({ blocks, whole }: WorkloadSurvey): UseCounts {
  const onlyReads = whole.reads >= LEAST_READ_SHARE * whole.requests;
  const [uses, periods] = onlyReads ? [blocks.reads, blocks.readPeriods] : [blocks.touches, blocks.periods];
  const counts = { used: 0, once: 0, twice: 0, late: 0, uses: 0 };
  for (let entry = 0; entry < blocks.count; entry++) {
    if (uses[entry] > 0) counts.used++;
    if (uses[entry] === 1) counts.once++;
    if (uses[entry] === 2) counts.twice++;
    if (periods[entry] === 1 << (PERIODS - 1)) counts.late++;
    counts.uses += uses[entry];
  }
  return counts;
}

/** How many times as long the trace should be. It extrapolates from the blocks seen once and twice, by Chao's estimator. */
function timesLonger({ used, once, twice }: UseCounts, mostBlocks: number): number {
  const unseen = Math.max(1, Math.min((once * once) / (2 * (twice + 1)), mostBlocks - used));
  const usedAfter = (times: number): number => used + unseen * (1 - Math.exp((-(times - 1) * once) / unseen));
  let times = 2;
  while (times < MOST_TIMES_LONGER && 1 - usedAfter(times * (1 - 1 / PERIODS)) / usedAfter(times) > SETTLED) times++;
  return times;
}

/** Whether the trace had stopped finding new data by its end, and if not, how long a recording would. */
export function growthOf(survey: WorkloadSurvey): GrowthReport {
  const { trace, blocks } = survey;
  const counts = countUses(survey);
  const lateShare = counts.late / Math.max(1, counts.used);
  const seconds = trace.durationMs / 1000;
  const isGrowing = lateShare > STILL_GROWING && counts.late > (LEAST_NEW_SHARE * counts.uses) / PERIODS;
  if (!isGrowing || seconds >= DAY_SECONDS) {
    return { too_short: false, late_share: lateShare, record_times: null, record_seconds: null };
  }
  const volumeBytes = trace.volumes.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
  const times = timesLonger(counts, volumeBytes / blocks.bytesOf(1));
  const recordSeconds = ROUND_SECONDS.find((round) => round >= times * seconds) ?? DAY_SECONDS;
  return {
    too_short: true,
    late_share: lateShare,
    record_times: times,
    record_seconds: seconds > 0 ? recordSeconds : null,
  };
}
