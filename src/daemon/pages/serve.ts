import { z } from 'zod';
import { systemClock } from '../../base/async/clock.js';
import { messageOf } from '../../base/errors.js';
import { HEADER_BYTES } from '../../config/geometry.js';
import { planMemory } from '../../config/memory-plan.js';
import { Tables } from '../../hints/tables.js';
import type { PageSpace } from '../../pages/page-map.js';
import type { Daemon } from '../context/daemon.js';
import type { DamageRecord } from './damage.js';
import { FilterStore } from './filter-store.js';
import { RecheckQueue, recheckReport } from './recheck-queue.js';
import { routeScans } from './scan-routes.js';
import { selectSpaces } from './selection.js';
import { Verifier } from './verifier.js';

const SCHEDULE_EVERY_MS = 30_000;
const PROGRESS_EVERY_MS = 200;

const verifyRequest = z.strictObject({
  tables: z.array(z.string()).max(1000).default([]),
  repair: z.boolean().optional(),
});

function runSchedule(daemon: Daemon, verifier: Verifier): void {
  let timer: NodeJS.Timeout | undefined;
  const arm = (): void => {
    const { everyMs } = daemon.config.verify;
    clearInterval(timer);
    void verifier.runSchedule(everyMs);
    timer = setInterval(
      () => void verifier.runSchedule(everyMs),
      Math.min(everyMs ?? SCHEDULE_EVERY_MS, SCHEDULE_EVERY_MS),
    );
  };
  arm();
  daemon.onReload(arm);
  daemon.onStop(() => {
    clearInterval(timer);
    return verifier.stop();
  });
}

export function serveVerifyAndScan(daemon: Daemon, record: DamageRecord): void {
  const { control, engine, hints, volumes, log } = daemon;
  const tables = new Tables(hints, engine);
  const rechecks = new RecheckQueue();
  const parts = { clock: systemClock, engine, map: hints.pages, volumes, rechecks };
  const tableOf = (space: PageSpace): string => {
    const [stored] = hints.objects.get(space.objectId)?.storedHints ?? [];
    return stored?.description.table ?? space.object;
  };
  const verifier = new Verifier({ ...parts, log, record, tableOf });
  try {
    record.load();
  } catch (error) {
    log.error({ reason: messageOf(error) }, 'serving without what verify had found');
  }

  control.route('POST', '/v1/verify', async ({ body, send, signal }) => {
    const { tables: typed, repair } = body(verifyRequest);
    let sentMs = Number.NEGATIVE_INFINITY;
    const progress = (done_bytes: number, total_bytes: number): void => {
      if (performance.now() - sentMs < PROGRESS_EVERY_MS) return;
      sentMs = performance.now();
      send({ done_bytes, total_bytes });
    };
    return verifier.verify({ selected: await selectSpaces(hints.pages, tables, typed), repair, progress }, signal);
  });
  control.route('POST', '/v1/write-backs', ({ body }) => {
    rechecks.close(body(recheckReport).done);
    return rechecks.list();
  });
  routeScans(control, parts, tables, new FilterStore(daemon.config.stateDir), () => {
    const { blockBytes, capacityBlocks: slots } = engine.status();
    return planMemory(daemon.config, { blockBytes, slots, dataOffsetBytes: HEADER_BYTES });
  });
  daemon.metrics.add(...verifier.metrics());
  runSchedule(daemon, verifier);
}
