import type { DeviceTimers } from '../../cache/core/device-timers.js';
import type { IoTimer } from '../../devices/io-timer.js';
import type { ScrapedMetric } from './scraped.js';

export function healthMetrics(timers: DeviceTimers): ScrapedMetric[] {
  const gauge = (name: string, help: string, valueIn: (device: IoTimer) => number): ScrapedMetric => ({
    name,
    help,
    labelNames: ['device', 'volume'],
    read: () => timers.devices().map((each) => [{ device: each.role, volume: each.volume ?? '' }, valueIn(each.timer)]),
  });
  return [
    gauge('device_speed_ratio', "The device's speed, as a share of its usual one.", ({ speed }) => speed.ratio),
    gauge('device_wait_seconds', "The age of the device's oldest unanswered request.", (it) => it.longestWaitMs / 1000),
  ];
}
