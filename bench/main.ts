import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, loadavg, release, tmpdir, totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { withCleanup } from '../src/base/async/cleanup.js';
import { messageOf } from '../src/base/errors.js';
import { native } from '../src/base/system/native.js';
import { formatDuration } from '../src/base/units.js';
import { needs } from '../test/support/tools.js';
import { adviceSpeed } from './advice.js';
import { allCachedDatabases, attached } from './attached.js';
import { cluster } from './cluster.js';
import { compression } from './compression.js';
import { type Benchmark, positive, type Row, type Session, within } from './harness/benchmark.js';
import { chartOf } from './harness/chart.js';
import { rowAsJson, rowAsText } from './harness/report.js';
import { hintTable } from './hint-table.js';
import { mariadbHints, postgresHints } from './hints.js';
import { ramHits, slowState, ssdHits, writes } from './hits.js';
import { innerLoops } from './inner-loops.js';
import { busyHdd, checkpoint } from './interference.js';
import { mariadbSplit, postgresSplit } from './memory-split.js';
import { overhead } from './overhead.js';
import { papers } from './papers/index.js';
import { predictions } from './predictions.js';
import { race } from './race/index.js';
import { RACE_OPTIONS } from './race/settings.js';
import { raid } from './raid.js';
import { indexRange, leafScan, mixedWork, onCloud, plainOltp, repeatedJob } from './read-ahead.js';
import { refill } from './refill.js';
import { fullCache, hugeCache, hugeVolume, idle } from './scale.js';
import { soak } from './soak.js';
import { placement, verify } from './verify.js';
import { writeHints } from './write-hints.js';
import { cloudPgbench, cloudSysbench, writeThrough } from './write-through.js';

const program = new Command('npm run bench --');

const BENCHMARKS: Benchmark[] = [
  race(() => program.opts()),
  postgresHints,
  mariadbHints,
  ...writeHints,
  hintTable,
  indexRange,
  leafScan,
  repeatedJob,
  onCloud,
  mixedWork,
  plainOltp,
  overhead,
  ssdHits,
  ramHits,
  writes,
  slowState,
  attached,
  allCachedDatabases,
  compression,
  writeThrough,
  cloudPgbench,
  cloudSysbench,
  busyHdd,
  checkpoint,
  fullCache,
  hugeCache,
  hugeVolume,
  idle,
  innerLoops,
  ...predictions,
  adviceSpeed,
  cluster,
  raid,
  papers,
  postgresSplit,
  mariadbSplit,
  refill,
  verify,
  placement,
  soak,
];

interface Options {
  readonly quick?: boolean;
  readonly rounds?: number;
  readonly seconds?: number;
  readonly folder: string;
  readonly out: string;
  readonly baseline?: string;
}

const interruption = new AbortController();

/** Leaves no server, mount or file behind, even if it is interrupted. */
function runCleanly(benchmark: Benchmark, settings: Omit<Session, 'cleanup' | 'progress' | 'signal'>): Promise<Row[]> {
  return withCleanup((cleanup) => {
    const interrupt = (): void => {
      // npm passes Ctrl-C on, so it comes twice.
      if (interruption.signal.aborted) return;
      interruption.abort(new Error('interrupted'));
      if (!benchmark.heedsSignal) void cleanup.run().finally(() => process.exit(130));
    };
    for (const signal of ['SIGINT', 'SIGTERM']) {
      process.on(signal, interrupt);
      cleanup.add(() => process.off(signal, interrupt));
    }
    const progress = (message: string): void => console.error(`[${benchmark.name}] ${message}`);
    return within({ ...settings, cleanup, progress, signal: interruption.signal }, benchmark.run);
  });
}

function whySkipped(benchmark: Benchmark): string | undefined {
  let reason: string | undefined;
  const skip = (text: string): void => {
    reason = text;
  };
  needs({ skip }, ...benchmark.needs);
  return reason;
}

async function runOne(benchmark: Benchmark, options: Options): Promise<{ rows: Row[]; record: object }> {
  const { name } = benchmark;
  const skipped = whySkipped(benchmark);
  if (skipped) {
    console.log(`${name}: skipped, as it ${skipped}\n`);
    return { rows: [], record: { name, skipped } };
  }
  const quick = options.quick ?? false;
  const settings = {
    quick,
    baseline: options.baseline,
    rounds: Math.ceil(options.rounds ?? (quick ? 1 : benchmark.rounds)),
    seconds:
      options.seconds ?? (quick ? Math.min(benchmark.seconds, Math.ceil(benchmark.seconds / 60)) : benchmark.seconds),
  };
  const [startMs, [load]] = [performance.now(), loadavg()];
  try {
    const rows = await runCleanly(benchmark, { ...settings, folder: resolve(options.folder) });
    console.log(`\n${name}, in ${formatDuration(performance.now() - startMs)}\n\n${rows.map(rowAsText).join('\n')}`);
    return { rows, record: { name, ...settings, load_before: load, rows: rows.map(rowAsJson) } };
  } catch (error) {
    console.log(`${name}: FAILED: ${messageOf(error)}\n`);
    process.exitCode = 1;
    return { rows: [], record: { name, failed: messageOf(error) } };
  }
}

async function runAll(names: string[], options: Options): Promise<void> {
  const chosen = BENCHMARKS.filter(({ name, long }) => (names.length > 0 ? names.includes(name) : !long));
  const machine = { cpu: cpus()[0]?.model, cores: cpus().length, memory_bytes: totalmem(), kernel: release() };
  const heading = { version: 1, date: new Date(), machine, node: process.version, addon: native !== undefined };
  const [resultsPath, chartPath] = ['results.json', 'chart.svg'].map((name) => join(options.out, name));
  mkdirSync(options.out, { recursive: true });
  rmSync(chartPath, { force: true });
  const benchmarks: object[] = [];
  const charted: Row[] = [];
  for (const benchmark of chosen) {
    const { rows, record } = await runOne(benchmark, options);
    if (interruption.signal.aborted) {
      process.exitCode = 130;
      return;
    }
    benchmarks.push(record);
    charted.push(...rows.filter((row) => row.charted));
    writeFileSync(resultsPath, `${JSON.stringify({ ...heading, benchmarks }, null, 2)}\n`);
    if (charted.length > 0) writeFileSync(chartPath, chartOf(charted.map(rowAsJson)));
  }
  console.log(`Wrote ${resultsPath}${charted.length > 0 ? ` and ${chartPath}` : ''}.`);
}

function builtCheckout(path: string): string {
  if (existsSync(join(path, 'dist/cli.js'))) return resolve(path);
  throw new InvalidArgumentError('It has no dist/cli.js. Run `npm ci` there first.');
}

const list = BENCHMARKS.map(
  ({ name, summary, long }) => `  ${name.padEnd(13)}${summary}${long ? ' (only if named)' : ''}`,
);

program
  .description('Runs Thermocline and its peers in turns, and prints medians and ratios.')
  .addArgument(new Argument('[names...]', 'the benchmarks to run').choices(BENCHMARKS.map(({ name }) => name)))
  .option('--quick', 'small sizes and one short round: a check, not a measurement')
  .option('--rounds <count>', 'how often each contender runs', positive)
  .option('--seconds <seconds>', 'how long each measurement lasts', positive)
  .option(
    '--baseline <path>',
    'another built checkout, to run beside this one in overhead and its parts',
    builtCheckout,
  )
  .option('--folder <path>', 'scratch space, on the SSD to measure', tmpdir())
  .option('--out <path>', 'the folder for results.json and chart.svg', 'bench/results')
  .addHelpText('after', `\nBenchmarks:\n${list.join('\n')}`)
  .action(runAll);
for (const option of RACE_OPTIONS) program.addOption(option);
await program.parseAsync();
