import { LATENCY_BOUNDS_MS } from './latency.js';
import { OPERATIONS, type RequestSeries } from './request-recorder.js';
import { type Labels, METRIC_PREFIX, type Sample, type ScrapedMetric } from './scraped.js';

const DURATION = `${METRIC_PREFIX}request_duration_seconds`;
const BOUND_LABELS = [...LATENCY_BOUNDS_MS.map((boundMs) => (boundMs / 1000).toFixed(6)), '+Inf'];

interface Line {
  readonly metricName: string;
  readonly labels: Labels;
  readonly value: number;
}

function histogramLines({ volume, operation, tier, counts, total_ms }: RequestSeries): Line[] {
  const labels = { volume, operation, tier };
  let below = 0;
  const buckets = counts.map((count, bucket): Line => {
    below += count;
    return { metricName: `${DURATION}_bucket`, labels: { ...labels, le: BOUND_LABELS[bucket] }, value: below };
  });
  return [
    ...buckets,
    { metricName: `${DURATION}_sum`, labels, value: total_ms / 1000 },
    { metricName: `${DURATION}_count`, labels, value: below },
  ];
}

export interface Histogram {
  readonly name: string;
  readonly help: string;
  readonly type: 'histogram';
  readonly lines: () => Line[];
}

export function requestHistogram(series: () => readonly RequestSeries[]): Histogram {
  const help = "Time to serve clients' requests, by the slowest tier that each waited for.";
  return { name: DURATION, help, type: 'histogram', lines: () => series().flatMap(histogramLines) };
}

export function requestCounters(
  volumeNames: readonly string[],
  series: () => readonly RequestSeries[],
): ScrapedMetric[] {
  // A counter that first appears at 1 shows no increase, so every one starts at 0.
  const zeroes = volumeNames.flatMap((volume) => OPERATIONS.map((operation): Sample => [{ volume, operation }, 0]));
  const counter = (name: string, help: string, valueIn: (one: RequestSeries) => number): ScrapedMetric => ({
    name,
    help,
    labelNames: ['volume', 'operation'],
    read: () => [
      ...zeroes,
      ...series().map((one): Sample => [{ volume: one.volume, operation: one.operation }, valueIn(one)]),
    ],
  });
  return [
    counter('request_bytes_total', "Bytes in clients' successful requests.", (one) => one.bytes),
    counter('request_errors_total', "Clients' requests that failed.", (one) => one.errors),
    counter(
      'request_volume_wait_seconds_total',
      "The part of requests' time spent waiting for the volume.",
      (one) => one.volume_ms / 1000,
    ),
  ];
}
