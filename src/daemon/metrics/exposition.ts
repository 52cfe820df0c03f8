import { Counter, Gauge, type Metric, Registry } from 'prom-client';
import type { DisabledComponents } from '../../cache/core/disabled-components.js';
import type { Histogram } from './request-metrics.js';
import { METRIC_PREFIX, type ScrapedMetric } from './scraped.js';

/** A metric that throws is switched off, so that the others, and the alarms among them, are still served. */
export function createRegistry(
  metrics: readonly ScrapedMetric[],
  histogram: Histogram,
  disabled: DisabledComponents,
): Registry {
  const registry = new Registry();
  for (const { name, help, labelNames = [], read } of metrics) {
    const collect = (): void => {
      metric.reset();
      try {
        const samples = read();
        if (typeof samples === 'number') metric.inc(samples);
        else for (const [labels, value] of samples) metric.inc(labels, value);
      } catch (error) {
        // No value is better than a zero.
        metric.remove({});
        registry.removeSingleMetric(METRIC_PREFIX + name);
        disabled.add(`The metric ${METRIC_PREFIX}${name}`, error);
      }
    };
    const options = { name: METRIC_PREFIX + name, help, labelNames, registers: [registry], collect };
    const metric: Counter | Gauge = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
  }
  // prom-client's Histogram cannot be given counts, but its registry takes anything that has `get`.
  const { lines, ...header } = histogram;
  registry.registerMetric({ ...header, get: async () => ({ ...header, values: lines() }) } as unknown as Metric);
  return registry;
}
