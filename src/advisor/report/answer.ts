import { formatSize } from '../../base/units.js';
import { isWorthAChange, LITTLE_GAIN } from '../placement/worth.js';
import { layoutAnswer } from './layout-text.js';
import type { Advice, DiskReport, GrowthReport, ModeReport, SlaReport } from './report.js';
import { busyTime, change, duration, figure, money, percent, priceBasis, stepsOf } from './wording.js';

export function tooShortText({ late_share, record_seconds, record_times }: GrowthReport): string {
  const howLong = record_seconds === null ? `${record_times} times as long` : `for about ${duration(record_seconds)}`;
  return (
    `This trace is too short to size a cache: record ${howLong}. ` +
    `It was still finding new data when it ended, ${percent(late_share)} of it in its last eighth.`
  );
}

function lowerBound({ recommended, workload }: Advice): string {
  const touched = `So far it touches ${formatSize(workload.touched_bytes)}`;
  const size = formatSize(recommended.cache_bytes);
  if (recommended.reason === 'little_gain') {
    return `${touched}, and uses little of that twice. If a longer trace does, the cache will need at least ${size}.`;
  }
  const least =
    recommended.reason === 'knee' ? 'The cache will need at least' : 'For what you asked, plan for at least';
  return `${touched}. ${least} ${size}, and a longer trace may show a need for much more.`;
}

function noGainText({ no_gain, busy_share }: DiskReport): string {
  return no_gain === 'idle'
    ? `No: this database does not wait for its disk, which was busy for ${percent(busy_share)} of the time. If it has busier hours, record during those.`
    : 'No: this disk is about as fast as the SSD already. If yours is faster, name it with --cache-profile.';
}

function pricedSize({ cache_bytes, cost_per_month }: ModeReport, price: Advice['price']): string {
  const cost = price ? ` (costing ${money(cost_per_month ?? 0, price)} a month, ${priceBasis(price)})` : '';
  return `${formatSize(cache_bytes)} of SSD${cost}`;
}

/** One sentence that says whether a cache in this mode helps. */
function verdict(run: ModeReport, { uncached, recommended, frontier, price, modes }: Advice): string {
  const title = run.mode[0].toUpperCase() + run.mode.slice(1);
  const isAskedFor = run.mode === recommended.mode;
  if (run.hdd_seconds > LITTLE_GAIN * uncached.hdd_seconds) {
    const best = isAskedFor && recommended.reason === 'little_gain' ? frontier[frontier.length - 1] : run;
    return `${title}: no, with ${formatSize(best.cache_bytes)} of SSD the disks' busy time would be ${change(uncached.hdd_seconds, best.hdd_seconds)}.`;
  }
  const writeThrough = modes.find(({ mode }) => mode === 'write-through') as ModeReport;
  if (run.mode === 'write-back' && !isAskedFor && !gainsOver(run, writeThrough)) {
    return 'Write-back: it would gain next to nothing over write-through.';
  }
  const hits =
    run.read_hit_ratio === null || !isAskedFor ? '' : `, and ${percent(run.read_hit_ratio)} of reads would hit`;
  const risk = run.mode === 'write-back' && !isAskedFor ? ', but recent writes would be lost if the SSD failed' : '';
  return (
    `${title}: yes, with ${pricedSize(run, price)} the disks would be busy for ${busyTime(run.hdd_seconds)} ` +
    `instead of ${busyTime(uncached.hdd_seconds)} (${change(uncached.hdd_seconds, run.hdd_seconds)})${hits}${risk}.`
  );
}

function gainsOver(run: ModeReport, other: ModeReport): boolean {
  return isWorthAChange(other.hdd_seconds - run.hdd_seconds, other.hdd_seconds);
}

function diskText({ disk }: Advice): string | undefined {
  if (!disk) return undefined;
  const reads = disk.read_latency_ms === null ? '' : `, and a read took ${figure(disk.read_latency_ms)} ms`;
  return `While it was traced, the disk was busy for ${percent(disk.busy_share)} of the time${reads}.`;
}

function whyThisSize({ recommended, frontier }: Advice): string | undefined {
  if (recommended.reason === 'budget') return 'Nothing within the budget does noticeably better.';
  if (recommended.reason !== 'knee') return undefined;
  const here = frontier.find(({ cache_bytes }) => cache_bytes === recommended.cache_bytes) ?? recommended;
  const best = frontier.find(({ hdd_seconds }) => hdd_seconds <= 1.01 * frontier[frontier.length - 1].hdd_seconds);
  if (!best || best.cache_bytes <= here.cache_bytes)
    return `More than ${formatSize(here.cache_bytes)} of SSD buys nothing.`;
  return `More SSD buys little: with ${formatSize(best.cache_bytes)}, as much as this trace can use, the disks would be busy for ${busyTime(best.hdd_seconds)}.`;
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

function saferMode({ modes: [asked, other] }: Advice): string | undefined {
  if (asked.mode !== 'write-back' || gainsOver(asked, other)) return undefined;
  return 'Write-back gains this workload next to nothing: prefer write-through, which is safer.';
}

/**
 * The advice in a few plain paragraphs. Whatever makes the rest beside the point comes first: a disk that needs no
 * cache, a trace that is too short, or a service level that needs no SSD or that none meets.
 */
export function answerOf(advice: Advice): string[] {
  const { sla, disk, growth, modes, warnings } = advice;
  const otherWarnings = warnings.slice(growth.too_short ? 1 : 0);
  if (disk?.no_gain) return [noGainText(disk), ...otherWarnings];
  const level = sla ? serviceLevel(sla, advice) : undefined;
  const leads = sla && (!sla.met || sla.met_without_cache);
  const paragraphs = growth.too_short
    ? [tooShortText(growth), lowerBound(advice), level, diskText(advice)]
    : [
        leads ? level : undefined,
        ...modes.map((run) => verdict(run, advice)),
        [diskText(advice), leads ? undefined : level, whyThisSize(advice)].filter(Boolean).join(' '),
        tables(advice),
        layoutAnswer(advice),
        saferMode(advice),
      ];
  return [...paragraphs, ...otherWarnings].filter((paragraph): paragraph is string => Boolean(paragraph));
}
