import { expect, test } from 'vitest';
import {
  LATENCY_BOUNDS_MS,
  LATENCY_BUCKETS,
  latencyBucket,
  latencyQuantileMs,
} from '../../../src/daemon/metrics/latency.js';
import { RequestRecorder } from '../../../src/daemon/metrics/request-recorder.js';
import { NO_HINT } from '../../../src/policies/hint.js';

const countsAt = (counts) => Array.from({ length: LATENCY_BUCKETS }, (_, bucket) => counts[bucket] ?? 0);

test('a latency falls in the first bucket whose bound is not below it', () => {
  for (const [bucket, boundMs] of LATENCY_BOUNDS_MS.entries()) {
    expect(latencyBucket(boundMs)).toBe(bucket);
    expect(latencyBucket(boundMs + 0.0001)).toBe(bucket + 1);
  }
  expect(latencyBucket(0)).toBe(0);
  // Past 2^32 µs, where bit operators wrap.
  expect(latencyBucket(2 ** 32 / 1000 + 0.001)).toBe(LATENCY_BUCKETS - 1);
});

test('quantiles interpolate within a bucket', () => {
  const counts = countsAt({ 0: 90, 10: 10 });
  expect(latencyQuantileMs(counts, 0.45)).toBeCloseTo(0.008);
  expect(latencyQuantileMs(counts, 0.95)).toBeCloseTo(12.288);
  expect(latencyQuantileMs(countsAt({ [LATENCY_BUCKETS - 1]: 1 }), 0.5)).toBe(LATENCY_BOUNDS_MS.at(-1));
  expect(latencyQuantileMs(countsAt({}), 0.5)).toBeUndefined();
});

test('requests are tallied by volume, operation and tier', () => {
  const recorder = new RequestRecorder([
    { id: 1, name: 'data' },
    { id: 7, name: 'wal' },
  ]);
  const common = { offsetBytes: 0, lengthBytes: 8192, issuedMs: 100, hint: NO_HINT, volumeMs: 0, failed: false };
  const miss = { ...common, volumeId: 1, operation: 'read', tier: 'volume', completedMs: 110, volumeMs: 9 };
  recorder.record(miss);
  recorder.record({ ...miss, failed: true });
  recorder.record({ ...common, volumeId: 7, operation: 'zero', tier: 'ssd', completedMs: 100.5 });
  expect(recorder.series()).toEqual([
    {
      ...{ volume: 'data', operation: 'read', tier: 'volume', counts: countsAt({ 10: 2 }) },
      ...{ total_ms: 20, volume_ms: 18, bytes: 8192, errors: 1 },
    },
    {
      ...{ volume: 'wal', operation: 'zero', tier: 'ssd', counts: countsAt({ 5: 1 }) },
      ...{ total_ms: 0.5, volume_ms: 0, bytes: 8192, errors: 0 },
    },
  ]);
});
