import { systemClock } from '../../base/async/clock.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { messageOf, UserError } from '../../base/errors.js';
import type { DisabledComponents } from '../../cache/core/disabled-components.js';
import type { Config } from '../../config/schema.js';
import { type HintSettings, HintTable } from '../../hints/hint-table.js';
import { Pins } from '../../hints/pins.js';
import { hintUpdate } from '../../hints/requests.js';
import { Tables } from '../../hints/tables.js';
import { type HintLookup, NO_HINT } from '../../policies/hint.js';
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

/** Owns the hint table. A change that fails halfway may have left it wrong, so then the cache goes on without it. */
export class HintService {
  readonly table: HintTable;
  readonly lookup: HintLookup = (volumeId, offsetBytes) =>
    this.isOff ? NO_HINT : this.table.lookup(volumeId, offsetBytes);
  private isOff = false;

  constructor(
    config: Config,
    private readonly disabled: DisabledComponents,
  ) {
    this.table = new HintTable(systemClock, settingsOf(config));
  }

  /** Runs a change to the table. Resolves with nothing if hints are switched off, or this change switches them off. */
  async change<T>(work: () => Promise<T>): Promise<T | undefined> {
    try {
      return this.isOff ? undefined : await work();
    } catch (error) {
      if (error instanceof UserError) throw error;
      this.isOff = true;
      this.disabled.add('The hint table', error);
      return undefined;
    }
  }
}

/** Expires hints, and has the engine apply the pins when they have changed. */
function startUpkeep({ hints, engine, log, onStop }: Daemon, service: HintService): void {
  let pinsDueMs = 0;
  const upkeep = new SingleFlight(async () => {
    await service.change(() => hints.expire());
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

export async function serveHints(daemon: Daemon, service: HintService, warnings: HintWarnings): Promise<void> {
  const { hints, engine, log } = daemon;
  await service.change(() => hints.keepVolumes(daemon.volumes.map(({ id }) => id)));
  for (const volume of daemon.volumes) hints.addVolume(volume);
  const tables = new Tables(hints, engine);
  const pins = new Pins(daemon.config.stateDir, hints, tables, engine);
  // A database must not stay down for want of its pins.
  await pins.restore().catch((error) => log.error({ reason: messageOf(error) }, 'serving without pins'));
  daemon.onStop(engine.onRequest(hints.objects.record));
  daemon.onReload((config) => service.change(() => hints.configure(settingsOf(config))));
  daemon.metrics.add(...hintMetrics(hints), warnings.metric());
  daemon.control.route('POST', '/v1/hints', async ({ body }) => {
    const update = body(hintUpdate);
    const receipt = await service.change(() => hints.update(update));
    if (!receipt) throw new UserError('Hints are switched off after a fault.', 'See `thermocline status`.');
    warnings.heardFrom(update.source);
    return receipt;
  });
  addHintRoutes(daemon.control, hints, tables, pins);
  startUpkeep(daemon, service);
  watchPins(daemon, pins, warnings);
}
