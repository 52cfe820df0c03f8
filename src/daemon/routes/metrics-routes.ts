import type { Daemon } from '../context/daemon.js';

export async function serveMetrics({ config, control, metrics, log, onStop }: Daemon): Promise<void> {
  control.route('GET', '/v1/requests', () => metrics.requests());
  if (!config.metrics) return;
  const server = await metrics.listen(config.metrics.listen, log);
  onStop(() => server.close());
  log.info({ url: `${server.url}/metrics` }, 'serving metrics');
}
