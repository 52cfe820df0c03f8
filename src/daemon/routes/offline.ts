import { onPanic } from '../../base/assert.js';
import { withCleanup } from '../../base/async/cleanup.js';
import { systemClock } from '../../base/async/clock.js';
import { UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { DeviceTimers } from '../../cache/core/device-timers.js';
import type { Progress } from '../../cache/core/tasks.js';
import type { Config } from '../../config/schema.js';
import { ControlServer } from '../../protocols/control/server.js';
import { withStallWarnings } from '../health/stall-warnings.js';
import { type OpenOptions, openCache } from '../setup/open-cache.js';
import { exitOnBug } from '../state/crash-record.js';
import { liveStatus } from '../status/live-status.js';
import { type InputOf, OPERATIONS, type Operation, type OperationName } from './operations.js';

function forcedDiscard(name: OperationName, input: unknown): OpenOptions['discarding'] {
  const discard = name === 'discard' ? (input as InputOf<'discard'>) : undefined;
  return discard?.dry_run ? undefined : discard;
}

function openAndRun(
  config: Config,
  name: OperationName,
  input: unknown,
  options: OpenOptions,
  progress: Progress,
): Promise<unknown> {
  return withCleanup(async (cleanup) => {
    // The RAM tier only serves clients.
    const cache = cleanup.closing(await openCache({ ...config, memory: { ...config.memory, sizeBytes: 0 } }, options));
    const control = cleanup.closing(new ControlServer(options.log));
    control.route('GET', '/v1/status', () => liveStatus(config, cache, 'maintenance'));
    for (const other of Object.keys(OPERATIONS)) {
      control.route('POST', `/v1/${other}`, () => {
        throw new UserError(`Process ${process.pid} is working on this cache (${name}).`, 'Wait for it to end.');
      });
    }
    await control.listen(config.stateDir);
    const operation: Operation<unknown, unknown> = OPERATIONS[name];
    await cache.engine.loaded();
    if (operation.needsStart) await cache.start();
    return operation.run(cache, input, { serving: false, progress });
  });
}

/** Runs an operation with no daemon. Meanwhile `status` still has someone to ask. */
export function runWhileStopped(
  config: Config,
  name: OperationName,
  input: unknown,
  log: Log,
  progress: Progress,
): Promise<unknown> {
  onPanic((error) => exitOnBug(config.stateDir, log, error));
  // A disk that hangs already holds up the opening.
  const timers = new DeviceTimers(systemClock);
  return withStallWarnings(systemClock, timers, { progress, stalled: (warning) => log.warn({}, warning) }, (moved) =>
    openAndRun(config, name, input, { log, timers, discarding: forcedDiscard(name, input) }, moved),
  );
}
