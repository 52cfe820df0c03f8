import { MIB } from '../../src/base/units.js';
import { type Comparison, median, type Row, US } from '../harness/benchmark.js';
import { MODES, type Mode } from './contender.js';
import { DATABASES, OURS, PEERS } from './field.js';
import { bareDisk } from './kernel-caches.js';
import type { Round, Run } from './results.js';

const TARGET = 2;

interface Measure {
  readonly measure: string;
  readonly unit: string;
  readonly figures: (run: Run) => number[];
  /** Compares us with the peer that does best by this measure. */
  readonly best?: 'most' | 'least';
  readonly hasTarget?: boolean;
  readonly charted?: boolean;
}

const eachRound =
  (figure: (round: Round, run: Run) => number) =>
  (run: Run): number[] =>
    run.rounds.map((round) => figure(round, run));

/** A round's part of the drain. All of it is charged, although the warm-up left as much dirty as the rounds did. */
function drainOf({ transactions }: Round, { drainSeconds, rounds }: Run): number {
  return (
    (drainSeconds * transactions) /
    Math.max(
      1,
      rounds.reduce((sum, round) => sum + round.transactions, 0),
    )
  );
}

const perThousand = (amount: number, { transactions }: Round): number => (1000 * amount) / Math.max(1, transactions);

const MEASURES: Measure[] = [
  {
    measure: 'throughput',
    unit: 'transactions/s',
    figures: eachRound(({ transactions, seconds }) => transactions / seconds),
    best: 'most',
    hasTarget: true,
  },
  {
    measure: 'throughput with the drain charged',
    unit: 'transactions/s',
    figures: eachRound((round, run) => round.transactions / (round.seconds + drainOf(round, run))),
    best: 'most',
    hasTarget: true,
    charted: true,
  },
  { measure: 'p99 latency', unit: 'ms', figures: eachRound(({ p99Ms }) => p99Ms), best: 'least' },
  {
    measure: 'HDD time with the drain',
    unit: 's per 1,000 transactions',
    figures: eachRound((round, run) => perThousand(round.hddSeconds + drainOf(round, run), round)),
    best: 'least',
  },
  {
    measure: 'written to the SSD',
    unit: 'MiB per 1,000 transactions',
    figures: eachRound((round) => perThousand(round.ssdBytes / MIB, round)),
    best: 'least',
  },
  {
    measure: 'the disk is busy',
    unit: '%',
    figures: eachRound(({ hddSeconds, seconds }) => (100 * hddSeconds) / seconds),
  },
  {
    measure: "throughput without the disk's delays",
    unit: 'transactions/s',
    figures: ({ undelayedPerSecond }) => [undelayedPerSecond],
  },
  {
    measure: 'compression',
    unit: '×',
    figures: ({ compressionRatio }) => (compressionRatio ? [compressionRatio] : []),
  },
];

function comparisonsOf(samples: Record<string, number[]>, { best, hasTarget }: Measure, mode: Mode): Comparison[] {
  const peers = PEERS.map(({ name }) => name).filter((name) => name in samples);
  if (!best || peers.length === 0) return [];
  const to = peers.sort((a, b) => median(samples[a]) - median(samples[b])).at(best === 'most' ? -1 : 0);
  const ours = OURS.map(({ name }) => name).filter((name) => name in samples);
  return ours.map((of) => ({ of, to, atLeast: hasTarget && of === US && mode === 'write-back' ? TARGET : undefined }));
}

function rowsFor(runs: Run[], database: string, mode: Mode): Row[] {
  const inMode = runs.filter(
    (run) => run.database === database && (run.mode === mode || run.contender === bareDisk.name),
  );
  if (!inMode.some((run) => run.mode === mode)) return [];
  const ordered = [bareDisk, ...PEERS, ...OURS].flatMap(({ name }) => inMode.filter((run) => run.contender === name));
  return MEASURES.flatMap((measure): Row[] => {
    const figures = ordered
      .map((run) => [run.contender, measure.figures(run)] as const)
      .filter(([, list]) => list.length > 0);
    if (figures.length === 0) return [];
    const samples = Object.fromEntries(figures);
    return [
      {
        measure: `${database}, ${mode}: ${measure.measure}`,
        unit: measure.unit,
        samples,
        comparisons: comparisonsOf(samples, measure, mode),
        charted: measure.charted,
      },
    ];
  });
}

export function rowsOf(runs: Run[]): Row[] {
  return MODES.flatMap((mode) => DATABASES.flatMap(({ title }) => rowsFor(runs, title, mode)));
}
