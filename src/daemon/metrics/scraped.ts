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
