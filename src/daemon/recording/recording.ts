import { NO_HINT } from '../../policies/hint.js';
import { RECORDED_VERSION } from '../../trace/formats/recorded.js';
import type { TraceRequest } from '../../trace/request.js';
import { ROW_BYTES, readRows } from '../../trace/request-rows.js';
import type { TapUpdate } from './tap.js';

/** Requests arrive as they complete and are written as they were issued, so the newest are held back. */
const HOLD_MS = 2000;
const MOST_HELD = 32_768;

/** Turns a tap's updates into the text of a trace; `formats/recorded.ts` reads it. */
export class Recording {
  requests = 0;
  dropped = 0;
  elapsedMs = 0;
  private readonly held: TraceRequest[] = [];
  private startMs = 0;
  private releasedMs = 0;
  private ending = 'end\n';

  take({ start, now_ms, rows, objects, dropped, compression_ratio }: TapUpdate): string {
    let text = '';
    // Readers have always passed over what follows the keyword, so the format's version stays.
    if (compression_ratio) this.ending = `end compression ${compression_ratio}\n`;
    if (start) {
      this.startMs = now_ms;
      text += `thermocline trace ${RECORDED_VERSION}\n`;
      for (const { id, size_bytes, name } of start.volumes)
        text += `volume ${id} ${size_bytes} ${JSON.stringify(name)}\n`;
    }
    for (const [id, name] of objects) text += `object ${id} ${JSON.stringify(name)}\n`;
    if (dropped > 0) text += `${this.release(Number.POSITIVE_INFINITY)}dropped ${dropped}\n`;
    const bytes = new Uint8Array(Buffer.from(rows, 'base64'));
    const arrived = readRows(new Float64Array(bytes.buffer), bytes.length / ROW_BYTES);
    this.held.push(...arrived);
    this.requests += arrived.length;
    this.dropped += dropped;
    this.elapsedMs = now_ms - this.startMs;
    if (this.held.length < 2 * MOST_HELD && now_ms - this.releasedMs < HOLD_MS) return text;
    this.releasedMs = now_ms;
    return text + this.release(now_ms - HOLD_MS);
  }

  /** What is still held, and the line that marks the trace as whole. */
  finish(whole: boolean): string {
    return this.release(Number.POSITIVE_INFINITY) + (whole ? this.ending : '');
  }

  private release(beforeMs: number): string {
    const { held } = this;
    held.sort((a, b) => a.issuedMs - b.issuedMs);
    const old = held.findLastIndex(({ issuedMs }) => issuedMs < beforeMs) + 1;
    return held
      .splice(0, Math.max(old, held.length - MOST_HELD))
      .map((request) => this.line(request))
      .join('');
  }

  private line({ issuedMs, completedMs, volume, operation, offsetBytes, lengthBytes, hint }: TraceRequest): string {
    const time = (atMs: number): string => Math.max(0, atMs - this.startMs).toFixed(3);
    const request = `${time(issuedMs)} ${time(completedMs ?? issuedMs)} ${volume} ${operation} ${offsetBytes} ${lengthBytes}`;
    if (hint === NO_HINT) return `${request}\n`;
    return `${request} ${hint.objectId} ${hint.kind} ${hint.priority} ${hint.writeType}\n`;
  }
}
