import { setTimeout as sleep } from 'node:timers/promises';
import { withCleanup } from '../../base/async/cleanup.js';
import { messageOf } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import type { RecordingTotals, RecordOptions } from '../../daemon/recording/record.js';
import { NO_HINT } from '../../policies/hint.js';
import { RecordedTraceWriter } from '../../trace/recorded-writer.js';
import { createTraceFile } from '../../trace/trace-file.js';
import { BlockEventParser, eventsOf } from './block-events.js';
import { CompressionSample } from './compression-sample.js';
import { mapTables } from './table-map.js';
import { findTracedDisk } from './traced-disk.js';
import { TracingInstance } from './tracing-instance.js';

/** Reading in batches costs the host far less than waking for each event. */
const READ_EVERY_MS = 250;
/** A disk that makes events faster than they are read must not keep the recording from ending. */
const LONGEST_READ_MS = 200;

export interface DiskRecordOptions extends RecordOptions {
  /** Its `[[database]]` sections let the agent's code ask the servers for their tables' names. */
  readonly config?: Config;
  readonly onWarning: (message: string) => void;
}

/** Records a disk that the daemon does not serve, through the kernel's block events, into a new file or `-`. */
export function recordDisk(deviceOrFolder: string, path: string, options: DiskRecordOptions): Promise<RecordingTotals> {
  const { durationMs = Number.POSITIVE_INFINITY, signal, onProgress, onWarning } = options;
  const disk = findTracedDisk(deviceOrFolder);
  const { events, filter } = eventsOf(disk);
  return withCleanup(async (cleanup) => {
    const instance = await TracingInstance.create(events, filter, cleanup);
    const file = cleanup.closing(await createTraceFile(path));
    const tables = await mapTables(disk, options.config, onWarning);
    const writer = new RecordedTraceWriter([{ id: 0, name: disk.path, sizeBytes: disk.sizeBytes }], 'disk');
    const sample = new CompressionSample();
    const totals = { requests: 0, dropped: 0, elapsedMs: 0 };
    const parser = new BlockEventParser(disk, (request) => {
      const hint = tables.lookup(0, request.offsetBytes);
      const name = request.operation === 'flush' ? undefined : tables.objects.get(hint.objectId)?.name;
      if (name !== undefined) writer.nameObject(hint.objectId, name);
      writer.add({ ...request, volume: 0, hint: name === undefined ? NO_HINT : hint });
      sample.add(request);
      totals.requests++;
    });
    /** Returns whether it has caught up. */
    const readEvents = async (): Promise<boolean> => {
      const endMs = performance.now() + LONGEST_READ_MS;
      let lines = instance.readLines();
      for (; lines; lines = instance.readLines()) {
        for (const line of lines) parser.parse(line);
        if (performance.now() > endMs) break;
      }
      parser.giveUpWaiting();
      await file.write(writer.takeText(parser.nowMs));
      return lines === undefined;
    };

    instance.start();
    const startMs = performance.now();
    while (!signal?.aborted && totals.elapsedMs < durationMs) {
      onProgress?.(totals);
      await sleep((await readEvents()) ? Math.min(READ_EVERY_MS, durationMs - totals.elapsedMs) : 0);
      totals.elapsedMs = performance.now() - startMs;
    }
    instance.stop();
    while (!(await readEvents()));
    parser.giveUpWaiting(true);
    // A request has two events.
    totals.dropped = Math.ceil(instance.lostEvents() / 2);
    writer.noteDropped(totals.dropped);
    const compression = await sample.measure(disk.path).catch((error) => {
      onWarning(`Cannot sample ${disk.path}, so its data is taken not to compress: ${messageOf(error)}.`);
      return undefined;
    });
    await file.write(writer.takeRest());
    writer.noteElapsed(totals.elapsedMs);
    await file.write(writer.takeRest() + writer.endLine(compression));
    return totals;
  });
}
