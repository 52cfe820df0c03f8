import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { messageOf, UserError } from '../base/errors.js';
import { MAX_VOLUMES } from '../base/io/block-key.js';
import { formatSize, MIB } from '../base/units.js';
import { NO_HINT } from '../policies/hint.js';
import { LARGEST_VOLUME_BYTES } from './collector.js';
import { readTrace, type TraceSummary } from './read-trace.js';
import type { TraceOptions, TraceRequest, TraceVolume } from './request.js';
import { ROW_BYTES, ROW_DOUBLES, readRows, writeRow } from './request-rows.js';

const BATCH_ROWS = 1024;

/**
 * A trace that was parsed once into a temporary file, to be read any number of times. It is plain data that worker
 * threads can use too. It has at most `MAX_VOLUMES` volumes: further devices lie end to end on the last.
 */
export interface SpooledTrace extends TraceSummary {
  readonly requests: number;
  /** When the last request was issued; 0 if the trace has no times. */
  readonly durationMs: number;
  readonly hasHints: boolean;
  /** The file has no name, so that it goes with the process however that ends. */
  readonly descriptor: number;
  /** Where each device that shares the last volume starts on it. Empty if none does. */
  readonly sharedStartsBytes: readonly number[];
}

function inTemporaryFolder<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    const remedy = `It needs ${ROW_BYTES} bytes a request. Set TMPDIR to a folder with room.`;
    throw new UserError(`Cannot keep the parsed trace in ${tmpdir()}: ${messageOf(error)}`, remedy);
  }
}

function foldVolumes(devices: TraceVolume[]): Pick<SpooledTrace, 'volumes' | 'sharedStartsBytes'> {
  if (devices.length <= MAX_VOLUMES) return { volumes: devices, sharedStartsBytes: [] };
  const sharing = devices.slice(MAX_VOLUMES - 1);
  const last = { name: `${sharing.length} other devices`, sizeBytes: 0 };
  const sharedStartsBytes = sharing.map(({ sizeBytes }) => {
    const startBytes = last.sizeBytes;
    last.sizeBytes += Math.ceil(sizeBytes / MIB) * MIB;
    return startBytes;
  });
  if (last.sizeBytes > LARGEST_VOLUME_BYTES) {
    const problem = `The devices past the first ${MAX_VOLUMES - 1} span over ${formatSize(LARGEST_VOLUME_BYTES)}.`;
    throw new UserError(problem, 'Split the trace by device.');
  }
  return { volumes: [...devices.slice(0, MAX_VOLUMES - 1), last], sharedStartsBytes };
}

/** Spools the requests that `produce` hands to `add`, for as long as `use` runs. */
export async function withSpool<T>(
  produce: (add: (batch: readonly TraceRequest[]) => void) => TraceSummary | Promise<TraceSummary>,
  use: (trace: SpooledTrace) => T | Promise<T>,
): Promise<T> {
  const file = join(tmpdir(), `thermocline-${randomUUID()}`);
  const descriptor = inTemporaryFolder(() => openSync(file, 'wx+', 0o600));
  try {
    unlinkSync(file);
    const totals = { requests: 0, durationMs: 0, hasHints: false };
    let rows = new Float64Array(0);
    const summary = await produce((batch) => {
      if (rows.length < batch.length * ROW_DOUBLES) rows = new Float64Array(2 * batch.length * ROW_DOUBLES);
      for (let row = 0; row < batch.length; row++) {
        writeRow(rows, row, batch[row].volume, batch[row]);
        totals.hasHints ||= batch[row].hint !== NO_HINT;
      }
      inTemporaryFolder(() => writeFileSync(descriptor, rows.subarray(0, batch.length * ROW_DOUBLES)));
      totals.requests += batch.length;
      totals.durationMs = batch.at(-1)?.issuedMs ?? totals.durationMs;
    });
    return await use({ ...summary, ...totals, ...foldVolumes(summary.volumes), descriptor });
  } finally {
    closeSync(descriptor);
  }
}

/** Spools a trace file, or standard input (`-`), for as long as `use` runs. */
export function withSpooledTrace<T>(
  path: string,
  options: TraceOptions & { readonly onProgress?: (requests: number) => void },
  use: (trace: SpooledTrace) => T | Promise<T>,
): Promise<T> {
  let requests = 0;
  return withSpool(
    (add) =>
      readTrace(path, options, (batch) => {
        add(batch);
        requests += batch.length;
        options.onProgress?.(requests);
      }),
    use,
  );
}

function folded(request: TraceRequest, startsBytes: readonly number[]): TraceRequest {
  const volume = MAX_VOLUMES - 1;
  if (request.volume < volume) return request;
  return { ...request, volume, offsetBytes: request.offsetBytes + startsBytes[request.volume - volume] };
}

/** Every request in order, a batch at a time. */
export function* batchesOf(trace: SpooledTrace): Generator<TraceRequest[]> {
  const rows = new Float64Array(BATCH_ROWS * ROW_DOUBLES);
  const { sharedStartsBytes } = trace;
  for (let first = 0; first < trace.requests; first += BATCH_ROWS) {
    const count = Math.min(BATCH_ROWS, trace.requests - first);
    const readBytes = readSync(trace.descriptor, rows, 0, count * ROW_BYTES, first * ROW_BYTES);
    if (readBytes !== count * ROW_BYTES) throw new Error('the spooled trace is shorter than what was written');
    const batch = readRows(rows, count);
    yield sharedStartsBytes.length === 0 ? batch : batch.map((request) => folded(request, sharedStartsBytes));
  }
}
