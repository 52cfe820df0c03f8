import { formatSize } from '../../base/units.js';
import { isWorthAChange } from '../placement/worth.js';
import { layoutAnswer } from './layout-text.js';
import type { Advice, SlaReport } from './report.js';
import { busyTime, change, figure, money, percent, priceBasis, stepsOf } from './wording.js';

function headline({ recommended, uncached, frontier, sla, price }: Advice): string {
  const { cost_per_month, cache_bytes, reason } = recommended;
  const cost = price ? ` (costing ${money(cost_per_month ?? 0, price)} a month, ${priceBasis(price)})` : '';
  const size = `${formatSize(cache_bytes)} of SSD${cost}`;
  if (reason === 'little_gain') {
    const best = frontier[frontier.length - 1];
    return `An SSD cache would do little for this workload: even with ${formatSize(best.cache_bytes)}, the disks' busy time is ${change(uncached.hdd_seconds, best.hdd_seconds)}. If you use one, ${size} is enough.`;
  }
  const hits =
    recommended.read_hit_ratio === null ? '' : `, and ${percent(recommended.read_hit_ratio)} of reads hit the cache`;
  return (
    `${sla?.met_without_cache ? 'If you cache all the same, use' : 'Use'} ${size}, in ${recommended.mode} mode. The disks are then busy for ${busyTime(recommended.hdd_seconds)} ` +
    `instead of ${busyTime(uncached.hdd_seconds)} (${change(uncached.hdd_seconds, recommended.hdd_seconds)})${hits}.`
  );
}

function whyThisSize({ recommended, frontier }: Advice): string | undefined {
  if (recommended.reason === 'budget') return 'Nothing within the budget does noticeably better.';
  if (recommended.reason !== 'knee') return undefined;
  const here = frontier.find(({ cache_bytes }) => cache_bytes === recommended.cache_bytes) ?? recommended;
  const best = frontier.find(({ hdd_seconds }) => hdd_seconds <= 1.01 * frontier[frontier.length - 1].hdd_seconds);
  if (!best || best.cache_bytes <= here.cache_bytes) return 'More SSD than that buys nothing.';
  return `That is the knee, past which more SSD buys less: with ${formatSize(best.cache_bytes)}, as much as this trace can use, the disks would be busy for ${busyTime(best.hdd_seconds)}.`;
}

function serviceLevel(sla: SlaReport, { workload, recommended, uncached }: Advice): string {
  const each = (seconds: number): string => `${figure((1000 * seconds) / (workload.reads + workload.writes))} ms`;
  const level = `the service level of ${each(sla.max_io_seconds)} of I/O time a request`;
  if (sla.met_without_cache) return `No SSD is needed for ${level}: the bare disks take ${each(uncached.io_seconds)}.`;
  if (sla.met)
    return `This is the cheapest set-up found that meets ${level}: it takes ${each(recommended.io_seconds)}.`;
  const within = recommended.reason === 'budget' ? ' within the budget' : '';
  return `No set-up${within} meets ${level}: the best takes ${each(sla.best_io_seconds)}.`;
}

function tables({ placement, objects }: Advice): string | undefined {
  if (objects.length === 0) return undefined;
  if (!placement?.adopted) return 'No table needs a rule: the policy places them well enough by itself.';
  const gain = change(placement.hdd_seconds_without, placement.hdd_seconds);
  return `Tables: ${stepsOf(placement)}. With these rules disk time is ${gain}.`;
}

function durability({ recommended, policies }: Advice): string | undefined {
  const [plain] = policies;
  const other = policies.find(({ mode }) => mode !== recommended.mode);
  if (!other) return undefined;
  const gapSeconds = Math.abs(other.hdd_seconds - plain.hdd_seconds);
  if (!isWorthAChange(gapSeconds, Math.max(other.hdd_seconds, plain.hdd_seconds))) {
    return recommended.mode === 'write-back'
      ? 'Write-back gains this workload next to nothing: prefer write-through, which is safer.'
      : undefined;
  }
  const disks = `In ${other.mode} mode disk time would be ${change(plain.hdd_seconds, other.hdd_seconds)}`;
  return other.mode === 'write-back'
    ? `${disks}, but recent writes would be on the SSD alone, and lost with it.`
    : `${disks}.`;
}

/** The advice in a few plain paragraphs. A service level that needs no SSD, or that none meets, is said first. */
export function answerOf(advice: Advice): string[] {
  const { sla } = advice;
  const level = sla ? serviceLevel(sla, advice) : undefined;
  const leads = sla && (!sla.met || sla.met_without_cache);
  const size = [headline(advice), leads ? undefined : level, whyThisSize(advice)].filter(Boolean).join(' ');
  return [
    leads ? level : undefined,
    size,
    tables(advice),
    layoutAnswer(advice),
    durability(advice),
    ...advice.warnings,
  ].filter((paragraph) => paragraph !== undefined);
}
