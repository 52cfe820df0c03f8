import { systemClock } from '../../base/async/clock.js';
import type { Log } from '../../base/log.js';
import type { ControlServer } from '../../protocols/control/server.js';
import { type StallListener, withStallWarnings } from '../health/stall-warnings.js';
import type { OpenCache } from '../setup/open-cache.js';
import { OPERATIONS, type Operation, type ProgressUpdate } from './operations.js';

const PROGRESS_EVERY_MS = 200;

export function streamTo(send: (update: ProgressUpdate) => unknown, operation: string, log: Log): StallListener {
  let sentMs = Number.NEGATIVE_INFINITY;
  let latest: ProgressUpdate = { done_bytes: 0, total_bytes: 0 };
  return {
    progress(done_bytes, total_bytes, leftMs): void {
      latest = { done_bytes, total_bytes, left_ms: leftMs && Math.round(leftMs) };
      if (performance.now() - sentMs < PROGRESS_EVERY_MS) return;
      sentMs = performance.now();
      send(latest);
    },
    stalled(warning): void {
      log.warn({ operation }, warning);
      send({ ...latest, warning });
    },
  };
}

export function routeOperations(control: ControlServer, cache: OpenCache, log: Log): void {
  for (const [name, operation] of Object.entries<Operation<unknown, unknown>>(OPERATIONS)) {
    control.route('POST', `/v1/${name}`, ({ body, send }) =>
      withStallWarnings(systemClock, cache.volumes.timers, streamTo(send, name, log), async (progress) => {
        const input = body(operation.input);
        await cache.engine.loaded();
        return operation.run(cache, input, { serving: true, progress });
      }),
    );
  }
}
