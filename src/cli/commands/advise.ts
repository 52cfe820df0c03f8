import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { Command } from 'commander';
import { type AdviceFlags, parseBudget, parsePrice, parseServiceLevel } from '../../advisor/flags.js';
import { UserError } from '../../base/errors.js';
import { choiceArgument, durationArgument, sizeOrZeroArgument } from '../input/arguments.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { recordUntilInterrupted } from '../input/recorder.js';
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
  readonly json?: boolean;
  readonly html?: string;
}

const EXAMPLES = `
Examples:
  thermocline advise monday.trace
  thermocline advise monday.trace --price 0.08 --budget 40 --html advice.html
  thermocline advise monday.trace --sla 2ms --volume-profile sdb.profile.json
  thermocline advise -c thermocline.toml --record 30min`;

/** A recording that the user has not named is removed as soon as it is read, so that an interruption leaves nothing. */
async function withRecording<T>(
  stateDir: string,
  durationMs: number,
  path: string | undefined,
  use: (path: string, release: () => void) => Promise<T>,
): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'thermocline-'));
  const release = (): void => rmSync(folder, { recursive: true, force: true });
  try {
    const file = path ?? join(folder, 'recording.trace');
    const { requests } = await recordUntilInterrupted(stateDir, file, durationMs);
    if (requests === 0) {
      throw new UserError('The daemon served no requests meanwhile.', 'Record while the database is at work.');
    }
    return await use(file, release);
  } finally {
    release();
  }
}

async function run(path: string | undefined, options: AdviseOptions, command: Command): Promise<void> {
  if (options.record === undefined ? path === undefined : path === '-') {
    throw new UserError('There is no trace to advise on.', 'Name a trace file, or record one with --record 30min.');
  }
  if (options.html !== undefined) checkOutputFile(options.html, /^<!doctype html/i);
  // A trace may come from another host, so this one's configuration counts only when it is asked for.
  const usesConfig = options.record !== undefined || command.getOptionValueSource('config') !== 'default';
  const config = usesConfig ? await readConfig(options) : undefined;
  const question = await (await import('../../advisor/question.js')).questionOf(options, config);
  const { advise } = await import('../../advisor/advise.js');
  const adviseOn = (file: string, onRead?: () => void): ReturnType<typeof advise> =>
    withTraceInput(file, options, (trace, show) => {
      onRead?.();
      return advise(trace, question, (stage, share) => show(`${stage}: ${Math.floor(100 * share)}%`));
    });
  const { advice, heatMaps } =
    config && options.record !== undefined
      ? await withRecording(config.stateDir, options.record, path, adviseOn)
      : await adviseOn(path as string);

  if (options.json) printJson(advice);
  else print((await import('../output/advice-text.js')).adviceText(advice));
  if (options.html === undefined) return;
  const title = path === undefined ? 'the running daemon' : path === '-' ? 'standard input' : basename(path);
  writeFileSync(options.html, (await import('../../advisor/report/page.js')).pageOf(advice, heatMaps, title));
  note(`Wrote ${options.html}.`);
}

export function adviseCommand(): Command {
  return new Command('advise')
    .summary('say how much SSD to buy, and what belongs on it')
    .description(
      'Describes a workload, and works out in the simulator how much SSD it should have, which tables to pin or ' +
        'bypass, and how to balance its volumes. It changes nothing.',
    )
    .argument('[trace]', 'any trace that simulate reads, or - for standard input; with --record, where to keep it')
    .option('--budget <size|amount>', 'the most SSD to use, or with --price the most to spend a month', parseBudget)
    .option(
      '--sla <level>',
      'find the cheapest set-up with this mean I/O time (2ms), speed-up (3x) or share of the best speed (50%)',
      parseServiceLevel,
    )
    .option('--price <amount>', "what a GiB of SSD costs a month (default: the cache profile's)", parsePrice)
    .option('--record <time>', 'first record the running daemon for this long, such as 30min', durationArgument)
    .option('--json', 'print JSON')
    .option('--html <file>', 'also write a self-contained page with charts')
    .optionsGroup('What to assume (with -c or --record, the configuration gives the defaults):')
    .addOption(configOption())
    .option(
      '--mode <mode>',
      'write-back (the default), write-through or write-around',
      choiceArgument(['write-back', 'write-through', 'write-around']),
    )
    .option('--memory-size <size>', "the RAM tier (default: the daemon's for each size)", sizeOrZeroArgument)
    .option('--volume-profile <profile>', 'a preset or a file from calibrate, for each volume (default: hdd)')
    .option('--cache-profile <profile>', 'the same for the SSD (default: ssd)')
    .optionsGroup('Reading the trace:')
    .addOption(unitOption())
    .addOption(compressionOption())
    .addOption(formatOption())
    .addHelpText('after', EXAMPLES)
    .action(run);
}
