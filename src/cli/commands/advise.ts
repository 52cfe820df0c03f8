import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { Command } from 'commander';
import { type AdviceFlags, parseBudget, parsePrice, parseServiceLevel } from '../../advisor/flags.js';
import { UserError } from '../../base/errors.js';
import { choiceArgument, durationArgument, sizeOrZeroArgument } from '../input/arguments.js';
import { type ConfigOptions, configOption, namesConfig, readConfig } from '../input/config-option.js';
import { deviceOption, recordUntilInterrupted, type TraceSource } from '../input/recorder.js';
import {
  compressionOption,
  formatOption,
  type TraceInputOptions,
  unitOption,
  withTraceInput,
} from '../input/trace-input.js';
import { checkOutputFile } from '../output/output-file.js';
import { note } from '../output/status-line.js';
import { print, printJson } from '../output/terminal.js';

interface AdviseOptions extends ConfigOptions, TraceInputOptions, AdviceFlags {
  readonly record?: number;
  readonly device?: string;
  readonly json?: boolean;
  readonly html?: string;
}

const EXAMPLES = `
Examples:
  sudo thermocline advise --device /var/lib/postgresql --record 30min
  thermocline advise monday.trace
  thermocline advise monday.trace --price 0.08 --budget 40 --html advice.html
  thermocline advise monday.trace --sla 2ms --volume-profile sdb.profile.json
  thermocline advise -c thermocline.toml --record 30min`;

/** A recording that the user has not named is removed as soon as it is read, so that an interruption leaves nothing. */
async function withRecording<T>(
  source: TraceSource,
  durationMs: number,
  path: string | undefined,
  use: (path: string, release: () => void) => Promise<T>,
): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'thermocline-'));
  const release = (): void => rmSync(folder, { recursive: true, force: true });
  try {
    const file = path ?? join(folder, 'recording.trace');
    const { requests } = await recordUntilInterrupted(source, file, durationMs);
    if (requests === 0) {
      const server = 'device' in source ? 'disk' : 'daemon';
      throw new UserError(`The ${server} served no requests meanwhile.`, 'Record while the database is at work.');
    }
    return await use(file, release);
  } finally {
    release();
  }
}

async function run(path: string | undefined, options: AdviseOptions, command: Command): Promise<void> {
  const { device, record } = options;
  if (device !== undefined && record === undefined) {
    throw new UserError('--device needs a time to record for.', 'Add --record 30min.');
  }
  if (record === undefined ? path === undefined : path === '-') {
    throw new UserError(
      'There is no trace to advise on.',
      "Record the database's disk with --device FOLDER --record 30min, or the daemon with --record 30min, or name a trace file.",
    );
  }
  if (options.html !== undefined) checkOutputFile(options.html, /^<!doctype html/i);
  // A trace may come from another host, so this one's configuration counts only when it is asked for.
  const usesConfig = (record !== undefined && device === undefined) || namesConfig(command);
  const config = usesConfig ? await readConfig(options) : undefined;
  const question = await (await import('../../advisor/question.js')).questionOf(options, config);
  const { advise } = await import('../../advisor/advise.js');
  const adviseOn = (file: string, onRead?: () => void): ReturnType<typeof advise> =>
    withTraceInput(file, options, (trace, show) => {
      onRead?.();
      return advise(trace, question, (stage, share) => show(`${stage}: ${Math.floor(100 * share)}%`));
    });
  const source = device === undefined ? config : { device, config };
  const { advice, heatMaps } =
    source && record !== undefined
      ? await withRecording(source, record, path, adviseOn)
      : await adviseOn(path as string);

  if (options.json) printJson(advice);
  else print((await import('../output/advice-text.js')).adviceText(advice));
  if (options.html === undefined) return;
  const title =
    path === undefined ? (device ?? 'the running daemon') : path === '-' ? 'standard input' : basename(path);
  writeFileSync(options.html, (await import('../../advisor/report/page.js')).pageOf(advice, heatMaps, title));
  note(`Wrote ${options.html}.`);
}

export function adviseCommand(): Command {
  return new Command('advise')
    .summary('say whether a cache would help, and how much SSD it needs')
    .description(
      'Works out from a trace whether a cache would help, how much SSD it needs, and which tables to pin or bypass. ' +
        'With --device it records a disk that has no cache yet, while the database runs. It changes nothing.',
    )
    .argument('[trace]', 'any trace that simulate reads, or - for standard input; with --record, where to keep it')
    .option('--budget <size|amount>', 'the most SSD to use, or with --price the most to spend a month', parseBudget)
    .option(
      '--sla <level>',
      'find the cheapest set-up with this mean I/O time (2ms), speed-up (3x) or share of the best speed (50%)',
      parseServiceLevel,
    )
    .option('--price <amount>', "what a GiB of SSD costs a month (default: the cache profile's)", parsePrice)
    .option('--record <time>', 'first record the daemon or the --device for this long, such as 30min', durationArgument)
    .addOption(deviceOption())
    .option('--json', 'print JSON')
    .option('--html <file>', 'also write a self-contained page with charts')
    .optionsGroup('What to assume (with -c, or when the daemon is recorded, the configuration gives the defaults):')
    .addOption(configOption())
    .option(
      '--mode <mode>',
      'write-through (the default), write-back or write-around',
      choiceArgument(['write-back', 'write-through', 'write-around']),
    )
    .option('--memory-size <size>', "the RAM tier (default: the daemon's for each size)", sizeOrZeroArgument)
    .option(
      '--volume-profile <profile>',
      'a preset or a file from calibrate, for each volume (default: as measured by --device, or hdd)',
    )
    .option('--cache-profile <profile>', 'the same for the SSD (default: ssd)')
    .optionsGroup('Reading the trace:')
    .addOption(unitOption())
    .addOption(compressionOption())
    .addOption(formatOption())
    .addHelpText('after', EXAMPLES)
    .action(run);
}
