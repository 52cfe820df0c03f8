import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { UserError } from '../../base/errors.js';
import type { Engine } from '../../cache/engine.js';
import type { RequestEvent } from '../../cache/volume/request.js';
import type { ControlRequest, ControlServer } from '../../protocols/control/server.js';
import { ROW_BYTES, ROW_DOUBLES, writeRow } from '../../trace/request-rows.js';
import { CompressionSample } from './compression-sample.js';

const ROWS_PER_UPDATE = 2048;
const UPDATE_EVERY_MS = 200;
const MOST_TAPS = 4;

interface TappedVolume {
  readonly id: number;
  readonly name: string;
  readonly size_bytes: number;
}

/** What `POST /v1/trace` streams. Its result is the last of these. */
export interface TapUpdate {
  /** In the first update only. `DELETE /v1/trace` takes the id. */
  readonly start?: { readonly id: string; readonly volumes: readonly TappedVolume[] };
  /** On the clock of the requests. */
  readonly now_ms: number;
  /** Finished requests as rows (see request-rows.ts), in base 64. */
  readonly rows: string;
  /** Ids and names that no earlier update had. */
  readonly objects: readonly (readonly [number, string])[];
  /** Requests left out since the last update, because the client was not keeping up. */
  readonly dropped: number;
  /** In the last update only: how well the recorded data compresses, if the cache has tried. */
  readonly compression_ratio?: number | null;
}

export interface TapParts {
  readonly engine: Pick<Engine, 'onRequest' | 'status' | 'footprint'>;
  readonly control: Pick<ControlServer, 'route'>;
  readonly volumes: readonly { readonly id: number; readonly name: string; readonly sizeBytes: number }[];
  onStop(step: () => unknown): void;
}

type ObjectNames = (objectId: number) => string | undefined;

/** Costs a request only a few stores. Sorting, formatting and the file are the client's work, and nothing waits for it. */
class Tap {
  readonly sample = new CompressionSample();
  private readonly rows = new Float64Array(ROWS_PER_UPDATE * ROW_DOUBLES);
  private readonly named = new Set([0]);
  private objects: [number, string][] = [];
  private count = 0;
  private dropped = 0;

  constructor(
    private readonly send: ControlRequest['send'],
    private readonly nameOf: ObjectNames,
  ) {}

  readonly note = (event: RequestEvent): void => {
    const { objectId } = event.hint;
    if (objectId !== 0 && !this.named.has(objectId)) {
      const name = this.nameOf(objectId);
      this.named.add(objectId);
      if (name !== undefined) this.objects.push([objectId, name]);
    }
    this.sample.add(event);
    writeRow(this.rows, this.count++, event.volumeId, event);
    if (this.count === ROWS_PER_UPDATE) this.flush();
  };

  readonly flush = (): void => {
    if (this.send(this.update())) [this.objects, this.dropped] = [[], 0];
    else this.dropped += this.count;
    this.count = 0;
  };

  update(): TapUpdate {
    const rows = Buffer.from(this.rows.buffer, 0, this.count * ROW_BYTES).toString('base64');
    return { now_ms: performance.now(), rows, objects: this.objects, dropped: this.dropped };
  }
}

/** Lets clients of the control socket record the engine's requests. */
export function routeTraceTap({ engine, control, volumes, onStop }: TapParts, nameOf: ObjectNames): void {
  const stops = new Map<string, () => void>();

  control.route('POST', '/v1/trace', async ({ send, signal }) => {
    if (stops.size === MOST_TAPS) {
      throw new UserError(`${MOST_TAPS} recordings are running already.`, 'End one of them first.');
    }
    signal.throwIfAborted();
    const id = randomUUID();
    const tap = new Tap(send, nameOf);
    const described = volumes.map(({ id, name, sizeBytes }) => ({ id, name, size_bytes: sizeBytes }));
    send({ ...tap.update(), start: { id, volumes: described } } satisfies TapUpdate);
    const unsubscribe = engine.onRequest(tap.note);
    const timer = setInterval(tap.flush, UPDATE_EVERY_MS);
    await new Promise<void>((resolve) => {
      stops.set(id, resolve);
      signal.addEventListener('abort', () => resolve());
    });
    stops.delete(id);
    clearInterval(timer);
    unsubscribe();
    const ratio = await tap.sample.ratio(engine);
    return { ...tap.update(), compression_ratio: ratio } satisfies TapUpdate;
  });

  // Unlike hanging up, this lets the client have every request up to now.
  control.route('DELETE', '/v1/trace', ({ body }) => stops.get(body(z.object({ id: z.string() })).id)?.());

  onStop(async () => {
    for (const stop of stops.values()) stop();
    // The last updates go out before the control socket closes.
    await new Promise(setImmediate);
  });
}
