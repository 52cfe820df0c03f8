import { writeFileSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { Command } from 'commander';
import { type Price, parsePrice } from '../../advisor/flags.js';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { DeviceProfile } from '../../devices/model/profile.js';
import { durationArgument } from '../input/arguments.js';
import { checkOutputFile } from '../output/output-file.js';
import { note, withStatusLine } from '../output/status-line.js';
import { formatTable, print, printJson } from '../output/terminal.js';

const DEFAULT_DURATION_MS = 60_000;
const SHORTEST_DURATION_MS = 1000;
const LONGEST_DURATION_MS = 3_600_000;

interface CalibrateOptions {
  readonly output?: string;
  readonly scratch?: string;
  readonly duration?: number;
  readonly price?: Price;
  readonly presets?: boolean;
  readonly json?: boolean;
}

const EXAMPLES = `
Examples:
  thermocline calibrate /dev/sdb
  thermocline calibrate /dev/nvme0n1 --scratch /ssd/calibrate.tmp --price 0.08 -o ssd.profile.json
  thermocline calibrate --presets`;

function profileText({ costs, contention, parallel_requests, raid }: DeviceProfile): string {
  const ms = (...values: (number | undefined)[]): string[] => values.map((value) => value?.toFixed(3) ?? '-');
  const bySize = costs.map((row) => [
    formatSize(row.request_bytes),
    ...ms(row.random_read_ms, row.sequential_read_ms, row.random_write_ms, row.sequential_write_ms),
  ]);
  const byStreams = contention.map((row) => [
    `${row.streams} streams of 8 KiB`,
    ...ms(row.random_read_ms, row.sequential_read_ms, undefined, undefined),
  ]);
  const heading = ['ms a request', 'Random read', 'Sequential read', 'Random write', 'Sequential write'];
  const pace = parallel_requests === 1 ? 'one request at a time' : `about ${parallel_requests} requests at once`;
  const array = raid
    ? ` It is a RAID ${raid.level} of ${raid.disks} disks, with chunks of ${formatSize(raid.chunk_bytes)}.`
    : '';
  return `${formatTable([heading, ...bySize, ...byStreams])}\n\nIt serves ${pace}.${array}`;
}

async function listPresets(json: boolean | undefined): Promise<void> {
  const presets = [...(await import('../../devices/model/profile-presets.js')).PRESET_PROFILES.values()];
  if (json) return printJson(presets);
  print(formatTable([['Preset', 'Source'], ...presets.map(({ name, source }) => [name, source ?? ''])], 2));
}

async function run(path: string | undefined, options: CalibrateOptions): Promise<void> {
  if (options.presets) return listPresets(options.json);
  if (path === undefined) throw new UserError('There is no device to measure.', 'Name a block device or a large file.');
  const { duration: durationMs = DEFAULT_DURATION_MS, output = `${basename(path)}.profile.json` } = options;
  if (durationMs < SHORTEST_DURATION_MS || durationMs > LONGEST_DURATION_MS) {
    throw new UserError('--duration must be from 1s to 1h.', 'The default, 60s, suits a hard disk.');
  }
  checkOutputFile(output, /"random_read_ms"/);
  const { calibratePath } = await import('../../advisor/calibration/calibrate-path.js');
  const measured = await withStatusLine((show) =>
    calibratePath(path, {
      durationMs,
      scratchPath: options.scratch,
      onProgress: (done, total) => show(`Measuring: step ${done} of ${total}`),
    }),
  );
  const profile: DeviceProfile = { ...measured.profile, price_per_gib_month: options.price?.amount };
  if (options.json) printJson(profile);
  else print(profileText(profile));
  writeFileSync(output, `${JSON.stringify(profile, undefined, 2)}\n`);
  for (const warning of measured.warnings) note(`warning: ${warning}`);
  if (options.scratch === undefined)
    note('Writes were not measured (see --scratch), and are taken to cost as reads do.');
  note(
    `Wrote ${output}. Give it to --volume-profile or --cache-profile, or set profile = ${JSON.stringify(resolve(output))}.`,
  );
}

export function calibrateCommand(): Command {
  return new Command('calibrate')
    .summary("measure a device's I/O costs and write its profile")
    .description(
      'Measures what random and sequential requests cost, by size and by contention, and writes a profile for the ' +
        'daemon, simulate and advise. It only reads the device, and keeps it fully busy meanwhile.',
    )
    .argument('[device]', 'a block device, or a large file with data in it')
    .option('-o, --output <file>', 'where the profile goes (default: NAME.profile.json)')
    .option('--scratch <file>', 'measure writes too, in this new file on the device; up to 1GiB, removed afterwards')
    .option('--duration <time>', 'how long to measure (default: 60s)', durationArgument)
    .option('--price <amount>', 'what a GiB costs a month, to keep in the profile', parsePrice)
    .option('--presets', 'list the built-in profiles and their sources instead')
    .option('--json', 'print the profile as JSON')
    .addHelpText('after', EXAMPLES)
    .action(run);
}
