import { VERSION } from '../../base/system/version.js';
import type { DisabledComponents } from '../../cache/core/disabled-components.js';
import type { Config } from '../../config/schema.js';
import type { OpenCache } from '../setup/open-cache.js';
import { healthMetrics } from './health-metrics.js';
import { Metrics } from './metrics.js';

export function createMetrics(
  config: Config,
  { engine, alarms, volumes }: OpenCache,
  disabled: DisabledComponents,
): Metrics {
  const metrics = new Metrics(
    { status: () => ({ ...engine.status(), alarms: alarms() }), onRequest: (listener) => engine.onRequest(listener) },
    { version: VERSION, policy: config.cache.policy },
    (volumeId) => volumes.records.all().find(({ id }) => id === volumeId)?.name ?? String(volumeId),
    disabled,
  );
  metrics.add(...healthMetrics(volumes.timers));
  return metrics;
}
