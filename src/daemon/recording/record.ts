import { messageOf, UserError } from '../../base/errors.js';
import { ControlClient } from '../../protocols/control/client.js';
import { createTraceFile, type TraceFile } from '../../trace/trace-file.js';
import { Recording } from './recording.js';
import type { TapUpdate } from './tap.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface RecordingTotals {
  readonly requests: number;
  /** Left out because the recorder fell behind. */
  readonly dropped: number;
  readonly elapsedMs: number;
}

export interface RecordOptions {
  readonly durationMs?: number;
  /** Ends the recording early, with a whole file. */
  readonly signal?: AbortSignal;
  /** First called once the daemon is recording. */
  readonly onProgress?: (totals: RecordingTotals) => void;
}

/** Records the daemon that owns `stateDir` into a new file, or to standard output (`-`), until told to end or it stops. */
export async function recordTrace(
  stateDir: string,
  path: string,
  { durationMs, signal, onProgress }: RecordOptions = {},
): Promise<RecordingTotals> {
  if (durationMs !== undefined && durationMs > LONGEST_TIMER_MS) {
    throw new UserError('A recording can be timed for at most 24 days.', 'Give a shorter time.');
  }
  const client = new ControlClient(stateDir);
  const recording = new Recording();
  let file: TraceFile | undefined;
  let timer: NodeJS.Timeout | undefined;
  let stop = (): void => {};

  const onUpdate = async (update: TapUpdate): Promise<void> => {
    if (update.start) {
      const { id } = update.start;
      file = await createTraceFile(path);
      // If the daemon is gone, the stream says so.
      stop = () => void client.call('DELETE', '/v1/trace', { id }).catch(() => {});
      if (durationMs !== undefined) timer = setTimeout(stop, durationMs);
      if (signal?.aborted) stop();
      signal?.addEventListener('abort', stop);
    }
    await file?.write(recording.take(update));
    onProgress?.(recording);
  };

  try {
    await onUpdate(await client.call<TapUpdate, TapUpdate>('POST', '/v1/trace', undefined, { onUpdate }));
    await file?.write(recording.finish(true));
    return recording;
  } catch (error) {
    if (!file) throw error;
    await file.write(recording.finish(false));
    const problem = error instanceof UserError ? error.problem : messageOf(error);
    throw new UserError(`The recording broke off. ${problem}`, `${path} holds the requests up to that point.`);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', stop);
    await file?.close();
  }
}
