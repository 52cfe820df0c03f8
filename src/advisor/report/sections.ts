import { formatSize } from '../../base/units.js';
import { layoutSection } from './layout-text.js';
import { memoryAdvice } from './memory-text.js';
import type { Advice, Cost, NamedStreamReport } from './report.js';
import type { Section, Table } from './section.js';
import { busyTime, change, duration, figure, listOf, money, percent, priceBasis, shown, stepsOf } from './wording.js';

const COST_HEADINGS = ['HDD time', 'I/O time', 'Read hits', 'SSD writes'];

function costCells(cost: Cost): string[] {
  return [
    busyTime(cost.hdd_seconds),
    busyTime(cost.io_seconds),
    percent(cost.read_hit_ratio),
    formatSize(cost.ssd_written_bytes),
  ];
}

function frontierSection({ frontier, uncached, knee_bytes, recommended, price, growth }: Advice): Section {
  const priced = (cell: string): string[] => (price ? [cell] : []);
  // With rules or another policy the advice lies below the frontier, and has a row of its own.
  const onFrontier = frontier.find(
    (point) => point.cache_bytes === recommended.cache_bytes && point.hdd_seconds === recommended.hdd_seconds,
  );
  const points = onFrontier ? frontier : [...frontier, recommended].sort((a, b) => a.cache_bytes - b.cache_bytes);
  const hasKnee = recommended.reason !== 'little_gain' && !growth.too_short;
  const mark = growth.too_short ? 'at least' : 'advised';
  const rows = points.map((point) => {
    const isKnee = hasKnee && point !== recommended && point.cache_bytes === knee_bytes;
    const marks = [isKnee && 'knee', point === (onFrontier ?? recommended) && mark].filter(Boolean).join(', ');
    return [
      formatSize(point.cache_bytes),
      marks,
      ...priced(money(point.cost_per_month ?? 0, price)),
      ...costCells(point),
    ];
  });
  return {
    id: 'frontier',
    title: `What more SSD buys in ${recommended.mode} mode${growth.too_short ? ', on this short trace' : ''}`,
    paragraphs: [price ? `Costs are ${priceBasis(price)}.` : 'Add --price to see what each size costs.'],
    tables: [
      {
        rows: [
          ['SSD', '', ...priced('Cost a month'), ...COST_HEADINGS],
          ['none', '', ...priced(money(0, price)), ...costCells(uncached)],
          ...rows,
        ],
        textColumns: 2,
      },
    ],
  };
}

function streamTable(heading: string, streams: readonly NamedStreamReport[]): Table {
  const timed = streams[0].reads_per_second !== null;
  const rows = streams.map((stream) => [
    shown(stream.name),
    figure(stream.reads_per_second ?? stream.reads),
    figure(stream.writes_per_second ?? stream.writes),
    formatSize(Math.round(stream.mean_request_bytes)),
    figure(stream.run_length),
    stream.gap_seconds === 0 ? 'steady' : duration(stream.burst_seconds),
    percent(stream.burst_overlaps[0]?.share ?? null),
    formatSize(stream.touched_bytes),
    percent(stream.hottest_fifth_share),
    percent(stream.period_overlap),
  ]);
  const counts = timed ? ['Reads/s', 'Writes/s'] : ['Reads', 'Writes'];
  return {
    rows: [[heading, ...counts, 'Request', 'Run', 'Burst', 'Overlap', 'Touched', 'Hot fifth', 'Reused'], ...rows],
    textColumns: 1,
  };
}

function workloadSection({ workload, volumes, objects }: Advice, mostRows: number): Section {
  const requests = workload.reads + workload.writes;
  const pace =
    workload.duration_seconds === null
      ? 'without times'
      : `in ${duration(workload.duration_seconds)} (${figure(requests / workload.duration_seconds)} a second, ${figure(workload.peak_requests_per_second)} at the peak)`;
  const order =
    workload.run_length < 2 ? 'mostly random' : `mostly sequential, in runs of ${figure(workload.run_length)} requests`;
  const volumeBytes = volumes.reduce((sum, { size_bytes }) => sum + size_bytes, 0);
  const busiest = volumes.toSorted((a, b) => b.uncached_hdd_seconds - a.uncached_hdd_seconds).slice(0, mostRows);
  return {
    id: 'workload',
    title: 'The workload',
    paragraphs: [
      `${figure(requests)} requests ${pace}: ${percent(workload.reads / requests)} reads, ${order}, ${formatSize(Math.round(workload.mean_request_bytes))} on average. ` +
        `They touch ${formatSize(workload.touched_bytes)}, ${percent(Math.min(1, workload.touched_bytes / volumeBytes))} of the addresses, and the hottest fifth of that gets ${percent(workload.hottest_fifth_share)} of the traffic.`,
      'Run: requests in a sequential run. Overlap: how much of its bursts it shares with the busiest other. Reused: data used in an eighth of the trace that the eighth before used too.',
    ],
    tables: [
      streamTable('Volume', busiest),
      ...(objects.length > 0 ? [streamTable('Object', objects.slice(0, mostRows))] : []),
    ],
  };
}

function policySection({ policies }: Advice): Section {
  const rows = policies.map((run) => [run.policy, run.mode, ...costCells(run)]);
  return {
    id: 'policies',
    title: `Policies, with ${formatSize(policies[0].cache_bytes)}`,
    tables: [{ rows: [['Policy', 'Mode', ...COST_HEADINGS], ...rows], textColumns: 2 }],
  };
}

function objectSection({ objects, placement, disk }: Advice, mostRows: number): Section {
  const title = 'Tables';
  if (objects.length === 0) {
    return {
      id: 'objects',
      title,
      paragraphs: [
        `This trace names no tables. For advice on them, ${disk ? "give --device the database's data folder" : 'record one while `thermocline agent` runs'}.`,
      ],
    };
  }
  const rows = objects
    .filter(({ action }, rank) => rank < mostRows || action !== 'cache')
    .map((object) => [
      shown(object.name),
      object.kind,
      object.action,
      formatSize(object.touched_bytes),
      busyTime(object.uncached_hdd_seconds),
      busyTime(object.hdd_seconds),
    ]);
  const paragraphs =
    rows.length < objects.length
      ? [`The busiest ${rows.length} of ${objects.length}; --json and --html have all.`]
      : [];
  if (placement && !placement.adopted) {
    paragraphs.push(
      `The optimiser proposed to ${stepsOf(placement)}. In the simulator disk time was then ${change(placement.hdd_seconds_without, placement.hdd_seconds)}, so no rule is advised.`,
    );
  }
  const heading = ['Object', 'Kind', 'Advice', 'Touched', 'HDD time, no cache', 'As advised'];
  return { id: 'objects', title, paragraphs, tables: [{ rows: [heading, ...rows], textColumns: 3 }] };
}

function volumeSection({ balance, separations }: Advice, mostRows: number): Section[] {
  const paragraphs = separations.map(
    ({ name, from, volume, saved_hdd_seconds }) =>
      `On ${shown(volume)}, the sequential I/O of ${shown(name)} is broken up by ${listOf(from)}. Separate disks would save about ${busyTime(saved_hdd_seconds)} of disk time.`,
  );
  const tables: Table[] = [];
  if (balance && balance.moves.length > 0) {
    const { moves } = balance;
    paragraphs.unshift(
      `Moving ${formatSize(balance.moved_bytes)} would ${balance.balanced ? 'balance the volumes' : 'bring the volumes nearer to balance'}: ` +
        `the busiest would work for ${busyTime(balance.busiest_hdd_seconds)} instead of ${busyTime(balance.busiest_hdd_seconds_before)}.` +
        (moves.length > mostRows ? ` These are ${mostRows} of ${moves.length} moves; --json and --html have all.` : ''),
    );
    const rows = moves
      .slice(0, mostRows)
      .map(({ name, from, to, bytes }) => [...[name, from, to].map(shown), formatSize(bytes)]);
    tables.push({ rows: [['Move', 'From', 'To', 'Size'], ...rows], textColumns: 3 });
  } else if (balance) {
    paragraphs.unshift(
      balance.balanced
        ? 'The volumes are evenly loaded.'
        : 'The volumes are unevenly loaded, but no move would repay its copying.',
    );
  }
  return paragraphs.length === 0 ? [] : [{ id: 'volumes', title: 'Arranging the volumes', paragraphs, tables }];
}

function configurationSection(advice: Advice): Section {
  const howToApply = advice.disk
    ? 'These are the [cache] and [memory] sections for this disk.'
    : 'Put these in place of your [cache] and [memory] sections, ahead of any [[rule]] of your own, and run `thermocline reload`. It drains the cache before it changes its size.';
  return {
    id: 'toml',
    title: 'Configuration',
    paragraphs: [howToApply, memoryAdvice(advice)],
    code: advice.toml.trimEnd(),
  };
}

/** What follows the answer. Lists of volumes, objects and moves are cut to `mostRows`. */
export function sectionsOf(advice: Advice, mostRows: number): Section[] {
  const assumptions: Section = { id: 'assumptions', title: 'What this assumes', points: advice.assumptions };
  if (advice.disk?.no_gain) return [workloadSection(advice, mostRows)];
  // Policies and rules that were chosen on too little would mislead as much as a size. An order of reads that repeats
  // is evidence by itself.
  if (advice.growth.too_short)
    return [frontierSection(advice), workloadSection(advice, mostRows), ...layoutSection(advice), assumptions];
  return [
    frontierSection(advice),
    workloadSection(advice, mostRows),
    policySection(advice),
    objectSection(advice, mostRows),
    ...layoutSection(advice),
    ...volumeSection(advice, mostRows),
    configurationSection(advice),
    assumptions,
  ];
}
