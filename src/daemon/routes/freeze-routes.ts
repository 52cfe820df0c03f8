import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { systemClock } from '../../base/async/clock.js';
import { UserError } from '../../base/errors.js';
import { volumeNamed } from '../../config/load.js';
import type { Daemon } from '../context/daemon.js';
import { withStallWarnings } from '../health/stall-warnings.js';
import type { OpenCache } from '../setup/open-cache.js';
import { streamTo } from './operation-routes.js';
import type { ProgressUpdate } from './operations.js';

const freezeInput = z.strictObject({ volumes: z.array(z.string()).min(1), timeout_ms: z.number().positive() });

/** `frozen` says that writes to the disks have stopped. Its value is the token for `POST /v1/thaw`. */
export type FreezeUpdate = ProgressUpdate | { readonly frozen: string };

export interface FreezeResult {
  /** The stages before the hold: with writes cached, and with writes at the disks' speed. An older daemon has neither. */
  readonly cleaning_ms?: number;
  readonly draining_ms?: number;
  readonly held_ms: number;
}

function idOf({ volumes }: OpenCache, name: string): number {
  if (volumes.unavailable.has(name)) throw volumes.unavailable.get(name);
  return volumeNamed(volumes.open, name).id;
}

/** A freeze succeeds only if the disks were still until its caller thawed them. It ends with the caller, too. */
export function routeFreeze({ control, log }: Daemon, cache: OpenCache, stopping: AbortSignal): void {
  const thaws = new Map<string, () => void>();
  control.route('POST', '/v1/thaw', ({ body }) => thaws.get(body(z.strictObject({ frozen: z.string() })).frozen)?.());
  control.route('POST', '/v1/freeze', async ({ body, send, signal }): Promise<FreezeResult> => {
    const { volumes, timeout_ms } = body(freezeInput);
    const ids = [...new Set(volumes)].map((name) => idOf(cache, name));
    const frozen = randomUUID();
    const over = new AbortController();
    const endings = [
      [signal, 'The caller of the freeze went away.'],
      [stopping, 'The daemon is stopping, or changing its devices.'],
    ] as const;
    const throwIfCancelled = (): void => {
      for (const [ending, problem] of endings) if (ending.aborted) throw new UserError(problem, 'Freeze again.');
    };
    const whileFrozen = (): Promise<void> =>
      new Promise((resolve, reject) => {
        for (const [ending, problem] of endings) {
          const end = (): void => reject(new UserError(problem, 'Freeze again.'));
          if (ending.aborted) return end();
          ending.addEventListener('abort', end, { signal: over.signal });
        }
        thaws.set(frozen, resolve);
        log.info({ volumes }, 'frozen');
        send({ frozen });
      });
    try {
      const { cleaningMs, drainingMs, heldMs } = await withStallWarnings(
        systemClock,
        cache.volumes.timers,
        streamTo(send, 'freeze', log),
        (progress) => cache.engine.freeze(ids, { limitMs: timeout_ms, progress, throwIfCancelled, whileFrozen }),
      );
      await cache.files.requireVolumes(volumes);
      const result = {
        cleaning_ms: Math.round(cleaningMs),
        draining_ms: Math.round(drainingMs),
        held_ms: Math.round(heldMs),
      };
      log.info({ volumes, ...result }, 'thawed');
      return result;
    } catch (error) {
      if (error instanceof UserError) log.warn({ volumes, reason: error.problem }, 'a freeze failed; writes go on');
      throw error;
    } finally {
      over.abort();
      thaws.delete(frozen);
    }
  });
}
