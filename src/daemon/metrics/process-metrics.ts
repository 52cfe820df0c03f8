import type { ScrapedMetric } from './scraped.js';

/** prom-client's defaults would run a timer that wakes an idle daemon a hundred times a second. */
export const PROCESS_METRICS: readonly ScrapedMetric[] = [
  {
    name: 'process_start_time_seconds',
    help: 'When the daemon started, since the Unix epoch.',
    read: () => Math.round(performance.timeOrigin / 1000),
  },
  {
    name: 'process_resident_memory_bytes',
    help: "The daemon's resident memory.",
    read: () => process.memoryUsage.rss(),
  },
  {
    name: 'process_cpu_seconds_total',
    help: "The daemon's processor time, in all threads.",
    read: (): number => {
      const { user, system } = process.cpuUsage();
      return (user + system) / 1e6;
    },
  },
  {
    name: 'event_loop_busy_seconds_total',
    help: 'Time that the one thread which serves requests was not idle.',
    read: () => Math.max(0, performance.eventLoopUtilization().active / 1000),
  },
];
