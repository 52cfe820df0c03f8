import { RecordedTraceWriter } from '../../trace/recorded-writer.js';
import { ROW_BYTES, readRows } from '../../trace/request-rows.js';
import type { TapUpdate } from './tap.js';

/** Turns a tap's updates into the text of a trace. */
export class Recording {
  requests = 0;
  dropped = 0;
  elapsedMs = 0;
  /** The first update replaces it with one that knows the volumes. */
  private writer = new RecordedTraceWriter([], 'daemon');
  private startMs = 0;
  private compressionRatio: number | null | undefined;

  take({ start, now_ms, rows, objects, dropped, compression_ratio }: TapUpdate): string {
    this.compressionRatio = compression_ratio;
    if (start) {
      this.startMs = now_ms;
      const volumes = start.volumes.map(({ id, name, size_bytes }) => ({ id, name, sizeBytes: size_bytes }));
      this.writer = new RecordedTraceWriter(volumes, 'daemon', now_ms);
    }
    const { writer } = this;
    for (const [id, name] of objects) writer.nameObject(id, name);
    writer.noteDropped(dropped);
    const bytes = new Uint8Array(Buffer.from(rows, 'base64'));
    const arrived = readRows(new Float64Array(bytes.buffer), bytes.length / ROW_BYTES);
    for (const request of arrived) writer.add(request);
    this.requests += arrived.length;
    this.dropped += dropped;
    this.elapsedMs = now_ms - this.startMs;
    return writer.takeText(now_ms);
  }

  /** What is still held, and the line that marks the trace as whole. */
  finish(whole: boolean): string {
    return this.writer.takeRest() + (whole ? this.writer.endLine(this.compressionRatio) : '');
  }
}
