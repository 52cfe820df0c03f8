import { describeEntry, type Log } from '../base/log.js';
import type { Progress } from '../cache/core/tasks.js';
import type { Config } from '../config/schema.js';
import type { InputOf, OperationName, ProgressUpdate, ResultOf } from '../daemon/routes/operations.js';
import { withProgress } from './output/progress.js';
import { note } from './output/status-line.js';

function warn(fields: object, message: string): void {
  note(`warning: ${describeEntry(fields, message)}`);
}

const terminalLog: Log = { info: () => {}, warn, error: warn };

async function ask(config: Config, name: OperationName, input: unknown, progress: Progress): Promise<unknown> {
  const { ControlClient, DaemonNotRunning } = await import('../protocols/control/client.js');
  const onUpdate = (update: ProgressUpdate): void =>
    update.warning ? warn({}, update.warning) : progress(update.done_bytes, update.total_bytes, update.left_ms);
  try {
    return await new ControlClient(config.stateDir).call('POST', `/v1/${name}`, input, { onUpdate });
  } catch (error) {
    if (!(error instanceof DaemonNotRunning)) throw error;
    const { runWhileStopped } = await import('../daemon/routes/offline.js');
    return runWhileStopped(config, name, input, terminalLog, progress);
  }
}

/** Has the daemon run an operation or, if none is running, runs it in this process. */
export function perform<Name extends OperationName>(
  config: Config,
  name: Name,
  input: InputOf<Name>,
): Promise<ResultOf<Name>> {
  const label = name === 'drain' ? 'Writing back' : 'Checking the cache';
  return withProgress(label, (progress) => ask(config, name, input, progress)) as Promise<ResultOf<Name>>;
}
