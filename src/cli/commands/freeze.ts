import { type ChildProcess, spawn } from 'node:child_process';
import { constants } from 'node:os';
import { Command, Option } from 'commander';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { formatDuration } from '../../base/units.js';
import type { Progress } from '../../cache/core/tasks.js';
import type { FreezeResult, FreezeUpdate } from '../../daemon/routes/freeze-routes.js';
import { ControlClient, DaemonNotRunning } from '../../protocols/control/client.js';
import { durationArgument } from '../input/arguments.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { withProgress } from '../output/progress.js';
import { note } from '../output/status-line.js';

const DEFAULT_LIMIT_MS = 30_000;

/** The command that takes the snapshot. */
class Snapshot {
  /** Its exit code, as a shell gives it, or why it could not be run. */
  outcome: Promise<number | UserError> | undefined;
  private child: ChildProcess | undefined;

  constructor(private readonly words: readonly string[]) {}

  start(): Promise<unknown> {
    const [file, ...args] = this.words;
    this.outcome = new Promise<number>((resolve, reject) => {
      this.child = spawn(file, args, { stdio: 'inherit' })
        .on('error', reject)
        .on('exit', (code, signal) => resolve(code ?? 128 + constants.signals[signal ?? 'SIGKILL']));
    }).catch((error) => {
      const reason = codeOf(error) === 'ENOENT' ? 'there is no such command' : messageOf(error);
      return new UserError(`Cannot run "${file}": ${reason}.`, "For a shell's syntax, use `-- sh -c '…'`.");
    });
    return this.outcome;
  }

  stop(): void {
    this.child?.kill();
    this.child?.unref();
  }
}

async function freeze(
  client: ControlClient,
  input: object,
  snapshot: Snapshot,
  progress: Progress,
): Promise<FreezeResult> {
  const hangUp = new AbortController();
  const onUpdate = (update: FreezeUpdate): void => {
    if ('frozen' in update) {
      const thaw = (): Promise<unknown> => client.call('POST', '/v1/thaw', update);
      // Hanging up thaws as well.
      snapshot
        .start()
        .then(thaw)
        .catch((error) => hangUp.abort(error));
    } else if (update.warning) note(`warning: ${update.warning}`);
    else progress(update.done_bytes, update.total_bytes, update.left_ms);
  };
  try {
    return await client.call('POST', '/v1/freeze', input, { onUpdate, signal: hangUp.signal });
  } catch (error) {
    snapshot.stop();
    if (snapshot.outcome && error instanceof UserError) {
      throw new UserError(`${error.problem} Do not trust what the command made.`, error.remedy);
    }
    if (!(error instanceof DaemonNotRunning)) throw error;
    throw new UserError(error.problem, 'Without one, `thermocline drain` is all that a snapshot needs.');
  }
}

function describeStages({ cleaning_ms = 0, draining_ms = 0, held_ms }: FreezeResult): string {
  const earlier = [
    draining_ms > 0 && `Before that they ran at the disk's speed for ${formatDuration(draining_ms)}`,
    cleaning_ms > 0 &&
      `${draining_ms > 0 ? 'after' : 'That was after'} ${formatDuration(cleaning_ms)} of writing back in the background`,
  ].filter(Boolean);
  return `Writes were held for ${formatDuration(held_ms)}.${earlier.length > 0 ? ` ${earlier.join(', ')}.` : ''}`;
}

export function freezeCommand(): Command {
  return new Command('freeze')
    .summary('hold volumes still while a command takes a snapshot')
    .usage('[options] <volume...> -- <command...>')
    .description(
      "Writes dirty data back while writes go on, then holds writes back and runs the command, for which each volume's " +
        'disk is a complete, crash-consistent image. Writes go on when the command ends, when this process dies, or ' +
        "at the time limit. Exits with the command's code, or with 1 if the disks did not stay still throughout.",
    )
    .argument('<words...>', 'the volumes, then --, then the command')
    .addOption(
      new Option('--timeout <time>', 'the longest that writes are held')
        .argParser(durationArgument)
        .default(DEFAULT_LIMIT_MS, '30s'),
    )
    .addOption(configOption())
    .action(async (words: string[], options: ConfigOptions & { timeout: number }) => {
      // Commander does not say where the dashes were.
      const dashes = process.argv.indexOf('--');
      const command = dashes < 0 ? [] : process.argv.slice(dashes + 1);
      const volumes = words.slice(0, words.length - command.length);
      if (volumes.length === 0 || command.length === 0) {
        throw new UserError(
          `No ${volumes.length === 0 ? 'volume' : 'command'} was given.`,
          'Write, for example: thermocline freeze data -- lvcreate --snapshot --size 10G vg/data',
        );
      }
      const client = new ControlClient((await readConfig(options)).stateDir);
      const snapshot = new Snapshot(command);
      const times = await withProgress('Writing back', (progress) =>
        freeze(client, { volumes, timeout_ms: options.timeout }, snapshot, progress),
      );
      const outcome = await snapshot.outcome;
      if (outcome instanceof UserError) throw outcome;
      const ending = outcome === 0 ? '' : ` The command failed with code ${outcome}.`;
      note(`Thawed. ${describeStages(times)}${ending}`);
      process.exitCode = outcome;
    });
}
