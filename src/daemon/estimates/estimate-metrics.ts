import type { Sample, ScrapedMetric } from '../metrics/scraped.js';
import type { BenefitReport, WearReport } from '../status/benefit-report.js';

export interface EstimateSources {
  readonly volumes: readonly { readonly id: number; readonly name: string }[];
  drainMs(volumeId: number): number;
  uncachedMs(volumeId: number): number;
  benefit(): BenefitReport | undefined;
  wear(): WearReport | undefined;
}

export function estimateMetrics(sources: EstimateSources): ScrapedMetric[] {
  const waitShare = (waitMs: number, { miss_wait_ms, write_wait_ms, cache_wait_ms }: BenefitReport): number =>
    waitMs / Math.max(1, miss_wait_ms + write_wait_ms + cache_wait_ms);
  const fromBenefit = (samplesOf: (benefit: BenefitReport) => Sample[]) => (): Sample[] => {
    const benefit = sources.benefit();
    return benefit ? samplesOf(benefit) : [];
  };
  return [
    {
      name: 'drain_estimate_seconds',
      help: 'An estimate of how long a drain would take on an idle disk.',
      labelNames: ['volume'],
      read: () => sources.volumes.map(({ id, name }) => [{ volume: name }, sources.drainMs(id) / 1000]),
    },
    {
      name: 'volume_uncached_seconds_total',
      help: 'An estimate of the time for which the disk would have been busy without the cache.',
      labelNames: ['volume'],
      read: () => sources.volumes.map(({ id, name }) => [{ volume: name }, sources.uncachedMs(id) / 1000]),
    },
    {
      name: 'wait_ratio',
      help: "The share of the requests' time in the last 15 minutes that each cause took.",
      labelNames: ['cause'],
      read: fromBenefit((benefit) => [
        [{ cause: 'misses' }, waitShare(benefit.miss_wait_ms, benefit)],
        [{ cause: 'writes' }, waitShare(benefit.write_wait_ms, benefit)],
        [{ cause: 'cache' }, waitShare(benefit.cache_wait_ms, benefit)],
      ]),
    },
    {
      name: 'estimated_hit_ratio',
      help: 'The share of reads that would hit with this multiple of the SSD.',
      labelNames: ['scale'],
      read: fromBenefit(({ sizes }) =>
        (sizes ?? []).map((size) => [{ scale: String(size.scale) }, size.read_hit_ratio]),
      ),
    },
    {
      name: 'estimated_gain_ratio',
      help: "The share of the requests' time that a change would save at most.",
      labelNames: ['change'],
      read: fromBenefit((benefit) => [
        [{ change: 'write_back' }, waitShare(benefit.write_back_saved_wait_ms, benefit)],
        ...(benefit.sizes ?? [])
          .filter(({ scale }) => scale > 1)
          .map((size): Sample => [{ change: `ssd_times_${size.scale}` }, waitShare(size.saved_wait_ms, benefit)]),
      ]),
    },
    {
      name: 'ssd_lifetime_written_bytes_total',
      help: 'What the cache has written to this SSD, across restarts.',
      read: () => sources.wear()?.lifetime_written_bytes ?? 0,
    },
    {
      name: 'ssd_drive_writes_per_day',
      help: "The last day's writes to the SSD, as a multiple of the drive's size. It is 0 in the first hour.",
      read: () => sources.wear()?.drive_writes_per_day ?? 0,
    },
  ];
}
