import { systemClock } from '../../base/async/clock.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { messageOf } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { type HintSettings, HintTable } from '../../hints/hint-table.js';
import { Pins } from '../../hints/pins.js';
import { Tables } from '../../hints/tables.js';
import type { Daemon } from '../context/daemon.js';
import { hintMetrics } from '../metrics/hint-metrics.js';
import { addHintRoutes } from './hint-routes.js';
import type { HintWarnings } from './hint-warnings.js';

const UPKEEP_EVERY_MS = 250;
const CHECK_PINS_EVERY_MS = 10_000;
/** Applying pins visits every cached block, and a pinned table may grow all day. */
const PIN_REST_PER_BUSY_MS = 20;

function settingsOf({ hints, rule }: Config): HintSettings {
  return { ...hints, rules: rule };
}

export function createHintTable(config: Config): HintTable {
  return new HintTable(systemClock, settingsOf(config));
}

/** Expires hints, and has the engine apply the pins when they have changed. */
function startUpkeep({ hints, engine, log, onStop }: Daemon): void {
  let pinsDueMs = 0;
  const upkeep = new SingleFlight(async () => {
    await hints.expire();
    const startMs = performance.now();
    if (!hints.pinsChanged || startMs < pinsDueMs) return;
    hints.pinsChanged = false;
    await engine.refreshPins();
    pinsDueMs = performance.now() + (performance.now() - startMs) * PIN_REST_PER_BUSY_MS;
  });
  const timer = setInterval(
    () => upkeep.run().catch((error) => log.error({ err: error }, 'cannot apply hints')),
    UPKEEP_EVERY_MS,
  );
  onStop(() => {
    clearInterval(timer);
    return upkeep.idle();
  });
}

function watchPins({ hints, log, onStop }: Daemon, pins: Pins, warnings: HintWarnings): void {
  const check = new SingleFlight(() => warnings.checkPins(hints, hints.pinnedNames, pins.limitBytes()));
  const timer = setInterval(
    () => check.run().catch((error) => log.error({ err: error }, 'cannot check the pins')),
    CHECK_PINS_EVERY_MS,
  );
  onStop(() => {
    clearInterval(timer);
    return check.idle();
  });
}

export async function serveHints(daemon: Daemon, warnings: HintWarnings): Promise<void> {
  const { hints, engine, log } = daemon;
  await hints.keepVolumes(daemon.volumes.map(({ id }) => id));
  for (const volume of daemon.volumes) hints.addVolume(volume);
  const tables = new Tables(hints, engine);
  const pins = new Pins(daemon.config.stateDir, hints, tables, engine);
  // A database must not stay down for want of its pins.
  await pins.restore().catch((error) => log.error({ reason: messageOf(error) }, 'serving without pins'));
  daemon.onStop(engine.onRequest(hints.objects.record));
  daemon.onReload((config) => hints.configure(settingsOf(config)));
  daemon.metrics.add(...hintMetrics(hints), warnings.metric());
  addHintRoutes(daemon.control, hints, tables, pins, warnings);
  startUpkeep(daemon);
  watchPins(daemon, pins, warnings);
}
