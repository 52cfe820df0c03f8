import { NO_HINT } from '../policies/hint.js';
import { DAEMON_TRACE_VERSION, DISK_TRACE_VERSION } from './formats/recorded.js';
import type { TraceRequest } from './request.js';

/** Requests arrive as they complete and are written as they were issued, so the newest are held back. */
const HOLD_MS = 2000;
const MOST_HELD = 32_768;

export interface RecordedVolume {
  readonly id: number;
  readonly name: string;
  readonly sizeBytes: number;
}

/** Makes the text of a recorded trace, which `formats/recorded.ts` reads. */
export class RecordedTraceWriter {
  private text: string;
  private readonly held: TraceRequest[] = [];
  private readonly namedObjects = new Set<number>();
  private releasedMs = 0;

  /** Times count from `startMs`, or else from the first request. */
  constructor(
    volumes: readonly RecordedVolume[],
    source: 'daemon' | 'disk',
    private startMs?: number,
  ) {
    this.text = `thermocline trace ${source === 'disk' ? `${DISK_TRACE_VERSION}\nsource disk` : DAEMON_TRACE_VERSION}\n`;
    for (const { id, sizeBytes, name } of volumes) this.text += `volume ${id} ${sizeBytes} ${JSON.stringify(name)}\n`;
  }

  nameObject(id: number, name: string): void {
    if (this.namedObjects.has(id)) return;
    this.namedObjects.add(id);
    this.text += `object ${id} ${JSON.stringify(name)}\n`;
  }

  add(request: TraceRequest): void {
    this.held.push(request);
  }

  noteDropped(requests: number): void {
    if (requests === 0) return;
    this.release(Number.POSITIVE_INFINITY);
    this.text += `dropped ${requests}\n`;
  }

  noteElapsed(elapsedMs: number): void {
    this.text += `elapsed ${Math.round(elapsedMs)}\n`;
  }

  /** The lines that are ready by now, on the clock of the requests. */
  takeText(nowMs: number): string {
    if (this.held.length >= 2 * MOST_HELD || nowMs - this.releasedMs >= HOLD_MS) {
      this.releasedMs = nowMs;
      this.release(nowMs - HOLD_MS);
    }
    const { text } = this;
    this.text = '';
    return text;
  }

  takeRest(): string {
    this.release(Number.POSITIVE_INFINITY);
    return this.takeText(this.releasedMs);
  }

  /** The line that marks a trace as whole. */
  endLine(compressionRatio?: number | null): string {
    return compressionRatio ? `end compression ${compressionRatio}\n` : 'end\n';
  }

  private release(beforeMs: number): void {
    const { held } = this;
    held.sort((a, b) => a.issuedMs - b.issuedMs);
    const old = held.findLastIndex(({ issuedMs }) => issuedMs < beforeMs) + 1;
    for (const request of held.splice(0, Math.max(old, held.length - MOST_HELD))) this.text += this.lineOf(request);
  }

  private lineOf({ issuedMs, completedMs, volume, operation, offsetBytes, lengthBytes, hint }: TraceRequest): string {
    this.startMs ??= issuedMs;
    const { startMs } = this;
    const time = (atMs: number): string => Math.max(0, atMs - startMs).toFixed(3);
    const request = `${time(issuedMs)} ${time(completedMs ?? issuedMs)} ${volume} ${operation} ${offsetBytes} ${lengthBytes}`;
    if (hint === NO_HINT) return `${request}\n`;
    return `${request} ${hint.objectId} ${hint.kind} ${hint.priority} ${hint.writeType}\n`;
  }
}
