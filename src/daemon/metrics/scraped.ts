import { Counter, Gauge, type Registry } from 'prom-client';

export const METRIC_PREFIX = 'thermocline_';

export type Labels = Readonly<Record<string, string>>;
export type Sample = readonly [labels: Labels, value: number];

/** A metric that is read when Prometheus asks, so that it costs a request nothing. */
export interface ScrapedMetric {
  /** Without the prefix. A name that ends in `_total` is a counter, any other a gauge. */
  readonly name: string;
  readonly help: string;
  readonly labelNames?: readonly string[];
  readonly read: () => number | readonly Sample[];
}

export function registerScraped(registry: Registry, { name, help, labelNames = [], read }: ScrapedMetric): void {
  const options = { name: METRIC_PREFIX + name, help, labelNames, registers: [registry], collect };
  const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);

  function collect(): void {
    const samples = read();
    metric.reset();
    if (typeof samples === 'number') metric.inc(samples);
    else for (const [labels, value] of samples) metric.inc(labels, value);
  }
}
