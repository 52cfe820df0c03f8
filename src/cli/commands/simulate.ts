import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { spelled } from '../../base/suggest.js';
import { bareSizeWarning, formatSize, GIB, KIB, MIB } from '../../base/units.js';
import { MODES, type Mode } from '../../cache/core/settings.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import { BELADY, type Job, NO_CACHE } from '../../simulator/job.js';
import type { RunReport } from '../../simulator/report.js';
import { choiceArgument, listArgument, sizeArgument, sizeOrZeroArgument } from '../input/arguments.js';
import {
  compressionOption,
  formatOption,
  type TraceInputOptions,
  unitOption,
  withTraceInput,
} from '../input/trace-input.js';
import { formatCount, note } from '../output/status-line.js';
import { formatTable, print, printJson } from '../output/terminal.js';

interface SimulateOptions extends TraceInputOptions {
  readonly cacheSize: number[];
  readonly policy?: string[];
  readonly memorySize?: number;
  readonly memoryPolicy?: string;
  readonly blockSize?: number;
  readonly bufferPool?: number;
  readonly bufferPoolPolicy?: string;
  readonly mode: Mode;
  readonly policyOnly?: boolean;
  readonly ignoreTimes?: boolean;
  readonly volumeProfile?: string;
  readonly cacheProfile?: string;
  readonly json?: boolean;
}

const LEAST_POOL_BYTES = 64 * KIB;
const MOST_POOL_BYTES = 128 * GIB;

const EXAMPLES = `
Examples:
  thermocline simulate monday.trace --cache-size 8GiB,32GiB --policy none,lru,hybrid
  blkparse -i sdb | thermocline simulate - --cache-size 10GiB --json
  thermocline simulate OLTP.lis --unit 4KiB --cache-size 4000KiB --policy lru,arc,belady --policy-only`;

function known(word: string, names: readonly string[], what: string): string {
  const name = spelled(word, names);
  if (name !== undefined) return name;
  throw new UserError(`There is no ${what} "${word}".`, `Choose from: ${names.join(', ')}.`);
}

function memorySizeArgument(text: string): number {
  const warning = bareSizeWarning('--memory-size', text);
  if (warning) note(`warning: ${warning.message} ${warning.remedy}`);
  return sizeOrZeroArgument(text);
}

async function profileOf(presetOrPath?: string): Promise<DeviceProfile | undefined> {
  return presetOrPath === undefined
    ? undefined
    : (await import('../../devices/model/profile-file.js')).readProfile(presetOrPath);
}

function bufferPoolOf(options: SimulateOptions, policies: readonly string[]): Job['bufferPool'] {
  const { bufferPool: sizeBytes, bufferPoolPolicy, policyOnly } = options;
  const policy = known(bufferPoolPolicy ?? 'lru', policies, 'buffer pool policy');
  if (sizeBytes === undefined) {
    if (bufferPoolPolicy === undefined) return undefined;
    throw new UserError('--buffer-pool-policy has no pool to run.', 'Give its size with --buffer-pool.');
  }
  if (sizeBytes < LEAST_POOL_BYTES || sizeBytes > MOST_POOL_BYTES) {
    const range = `${formatSize(LEAST_POOL_BYTES)} to ${formatSize(MOST_POOL_BYTES)}`;
    throw new UserError(`A buffer pool cannot be ${formatSize(sizeBytes)}.`, `Give ${range}, with its unit.`);
  }
  if (policy !== 'lru' && !policyOnly) {
    throw new UserError(`A database cannot see what the daemon has cached, as ${policy} must.`, 'Add --policy-only.');
  }
  return { sizeBytes, policy };
}

async function jobsOf(options: SimulateOptions): Promise<Job[]> {
  const { DEFAULT_SSD_POLICY, RAM_POLICIES, SSD_POLICIES } = await import('../../policies/registry.js');
  const { policyOnly, memorySize, memoryPolicy } = options;
  if (policyOnly && (memorySize || memoryPolicy)) {
    throw new UserError('--policy-only has no RAM tier.', 'Leave out --memory-size and --memory-policy.');
  }
  const names = [...Object.keys(SSD_POLICIES), BELADY, NO_CACHE];
  const policies = (options.policy ?? [DEFAULT_SSD_POLICY]).map((name) => known(name, names, 'policy'));
  const common = {
    memoryBytes: memorySize,
    memoryPolicy: memoryPolicy && known(memoryPolicy, Object.keys(RAM_POLICIES), 'memory policy'),
    blockBytes: options.blockSize ?? (policyOnly ? options.unit : undefined),
    settings: { mode: options.mode },
    policyOnly,
    bufferPool: bufferPoolOf(options, Object.keys(RAM_POLICIES)),
    ignoreTimes: options.ignoreTimes,
    volumeProfile: await profileOf(options.volumeProfile),
    cacheProfile: await profileOf(options.cacheProfile),
  };
  return options.cacheSize.flatMap((cacheBytes, index) =>
    policies
      .filter((policy) => policy !== NO_CACHE || index === 0)
      .map((policy) => ({ ...common, policy, cacheBytes: policy === NO_CACHE ? 0 : cacheBytes })),
  );
}

function tableOf(reports: readonly RunReport[]): string {
  const size = (bytes: number): string => (bytes === 0 ? '-' : formatSize(bytes));
  const rows = reports.map((report) => [
    report.policy,
    size(report.cache_bytes),
    size(report.memory_bytes),
    report.hit_ratio === null ? '-' : `${(100 * report.hit_ratio).toFixed(2)}%`,
    formatCount(report.read_misses),
    report.hdd_seconds < 100 ? report.hdd_seconds.toFixed(2) : formatCount(report.hdd_seconds),
    formatCount(report.ssd_written_bytes / MIB),
  ]);
  return formatTable([['Policy', 'Cache', 'RAM', 'Hit ratio', 'Misses', 'HDD seconds', 'SSD writes (MiB)'], ...rows]);
}

async function simulate(path: string, options: SimulateOptions): Promise<void> {
  const jobs = await jobsOf(options);
  const { simulateAll } = await import('../../simulator/pool.js');
  const { runReport } = await import('../../simulator/report.js');
  const { format, reports } = await withTraceInput(path, options, async (trace, show) => {
    const results = await simulateAll(trace, jobs, (done, total) =>
      show(`Simulating: ${Math.floor((100 * done) / total)}%`),
    );
    return { format: trace.format, reports: results.map((result, index) => runReport(trace, jobs[index], result)) };
  });
  if (options.json) return printJson(reports);
  const [{ reads, writes, volumes }] = reports;
  const where = volumes.length === 1 ? '1 volume' : `${volumes.length} volumes`;
  print(`${formatCount(reads)} reads and ${formatCount(writes)} writes on ${where} (${format} trace)\n`);
  print(tableOf(reports));
  print(`\nTimes are modelled: ${options.mode}, from a cold cache to the end of a drain.`);
}

export function simulateCommand(): Command {
  return new Command('simulate')
    .summary('replay a trace to compare policies and sizes')
    .description('Replays a trace through the cache engine on modelled disks, with every size and every policy given.')
    .argument('<trace>', 'a trace file, plain, gzip or zstd, or - for standard input')
    .requiredOption('--cache-size <sizes>', 'SSD sizes to try, such as 1GiB,4GiB', listArgument(sizeArgument))
    .option(
      '--policy <names>',
      `policies to try, such as lru,arc; "${BELADY}" knows the future, "${NO_CACHE}" has no cache (default: the daemon's)`,
      listArgument(String),
    )
    .option('--memory-size <size>', "the RAM tier, on top of the SSD (default: the daemon's)", memorySizeArgument)
    .option('--memory-policy <name>', "the RAM tier's policy (default: the daemon's)")
    .option('--block-size <size>', "the cache block (default: the daemon's; with --policy-only, --unit)", sizeArgument)
    .option('--mode <mode>', MODES.join(', '), choiceArgument(MODES), 'write-back')
    .option('--volume-profile <profile>', 'a preset or a file from calibrate, for each volume (default: hdd)')
    .option('--cache-profile <profile>', 'the same for the SSD (default: ssd)')
    .option('--policy-only', 'the bare policy: no RAM tier, reserve, bypass or read-ahead')
    .option(
      '--buffer-pool <size>',
      "take the trace as page references, under a database's pool of this size",
      sizeArgument,
    )
    .option('--buffer-pool-policy <name>', 'lru (the default), or with --policy-only gd2l')
    .option('--ignore-times', 'issue each request as soon as the last has finished')
    .addOption(unitOption())
    .addOption(compressionOption())
    .addOption(formatOption())
    .option('--json', 'print JSON, with figures by volume and by object')
    .addHelpText('after', EXAMPLES)
    .action(simulate);
}
