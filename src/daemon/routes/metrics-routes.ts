import type { Config } from '../../config/schema.js';
import type { Daemon } from '../context/daemon.js';

export function routeMetrics({ config, control, metrics, onReload }: Daemon): void {
  control.route('GET', '/v1/requests', () => metrics.requests());
  // Requests are counted from the first call, which must not wait for the first scrape.
  const startCounting = (inForce: Config): unknown => inForce.metrics && metrics.requests();
  startCounting(config);
  onReload(startCounting);
}
