import { readFileSync } from 'node:fs';
import { packagePath } from '../../base/files/package-path.js';
import type { Config } from '../../config/schema.js';
import type { OpenCache } from '../setup/open-cache.js';
import type { Daemon } from '../types.js';
import { healthMetrics } from './health-metrics.js';
import { Metrics } from './metrics.js';

export function createMetrics(config: Config, { engine, alarms, volumes }: OpenCache): Metrics {
  const { version } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  const metrics = new Metrics(
    { status: () => ({ ...engine.status(), alarms: alarms() }), onRequest: (listener) => engine.onRequest(listener) },
    { version, policy: config.cache.policy },
    (volumeId) => volumes.records.all().find(({ id }) => id === volumeId)?.name ?? String(volumeId),
  );
  metrics.add(...healthMetrics(volumes.requests));
  return metrics;
}

export async function serveMetrics({ config, control, metrics, log, onStop }: Daemon): Promise<void> {
  control.route('GET', '/v1/requests', () => metrics.requests());
  if (!config.metrics) return;
  const server = await metrics.listen(config.metrics.listen, log);
  onStop(() => server.close());
  log.info({ url: `${server.url}/metrics` }, 'serving metrics');
}
