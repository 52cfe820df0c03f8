import { devicesOf } from '../health/device-health.js';
import type { DeviceRequests, PendingRequests } from '../health/pending-requests.js';
import type { ScrapedMetric } from './scraped.js';

export function healthMetrics(requests: PendingRequests): ScrapedMetric[] {
  const gauge = (name: string, help: string, valueIn: (device: DeviceRequests) => number): ScrapedMetric => ({
    name,
    help,
    labelNames: ['device', 'volume'],
    read: () =>
      devicesOf(requests).map((each) => [{ device: each.role, volume: each.volume ?? '' }, valueIn(each.requests)]),
  });
  return [
    gauge('device_speed_ratio', "The device's speed, as a share of its usual one.", ({ pace }) => pace.speed),
    gauge('device_wait_seconds', "The age of the device's oldest unanswered request.", (it) => it.longestWaitMs / 1000),
  ];
}
