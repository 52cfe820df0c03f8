import { formatDuration, formatSize } from '../../base/units.js';
import type { BenefitReport, SizeEstimate, WearReport } from '../../daemon/status/benefit-report.js';
import type { StatusReport } from '../../daemon/status/status-report.js';

const SCALE_NAMES: Record<number, string> = { 0.5: 'half the SSD', 1: 'now', 2: 'twice', 4: 'four times' };
/** Below this, the disks have done too little for an estimate to mean anything. */
const LEAST_DISK_MS = 1000;

function totalWaitMs({ miss_wait_ms, write_wait_ms, cache_wait_ms }: BenefitReport): number {
  return miss_wait_ms + write_wait_ms + cache_wait_ms;
}

function waitShare(waitMs: number, benefit: BenefitReport): string {
  return `${Math.round((100 * waitMs) / totalWaitMs(benefit))}%`;
}

function savedText({ disk_busy_ms, uncached_disk_ms }: BenefitReport): string | undefined {
  if (Math.max(disk_busy_ms, uncached_disk_ms) < LEAST_DISK_MS) return undefined;
  const savedMs = uncached_disk_ms - disk_busy_ms;
  const saved = savedMs > 0 ? `an estimated ${formatDuration(savedMs)} of disk time` : 'no disk time yet, by estimate';
  return `${saved}: busy for ${formatDuration(disk_busy_ms)} instead of ${formatDuration(uncached_disk_ms)}`;
}

function waitingText(benefit: BenefitReport): string | undefined {
  if (totalWaitMs(benefit) === 0) return undefined;
  const causes: [string, number][] = [
    ['read misses', benefit.miss_wait_ms],
    ['writes to disk', benefit.write_wait_ms],
    ['the cache itself', benefit.cache_wait_ms],
  ];
  const shares = causes.sort((a, b) => b[1] - a[1]).map(([cause, waitMs]) => `${cause} ${waitShare(waitMs, benefit)}`);
  return `${shares.join(', ')} (last ${formatDuration(benefit.window_ms)})`;
}

function missesText({ sizes }: BenefitReport): string | undefined {
  const describe = ({ scale, read_hit_ratio, lower_bound }: SizeEstimate): string =>
    `${SCALE_NAMES[scale]} ${lower_bound ? '≤' : ''}${Number((100 * (1 - read_hit_ratio)).toFixed(1))}%`;
  return sizes ? `${sizes.map(describe).join(', ')} (estimated)` : undefined;
}

function adviceText(benefit: BenefitReport): string | undefined {
  const share = (waitMs: number): string => waitShare(waitMs, benefit);
  const [twice, fourTimes] = [2, 4].map(
    (scale) => benefit.sizes?.find((size) => size.scale === scale)?.saved_wait_ms ?? 0,
  );
  switch (benefit.helps_most) {
    case 'write_back':
      return `Write-back would help most: it would cut the waiting by up to ${share(benefit.write_back_saved_wait_ms)}.`;
    case 'more_ssd':
      return `More SSD would help most: twice as much would cut the waiting by ${share(twice)}, four times by ${share(fourTimes)}.`;
    case 'dirty_limit':
      return 'Writes still wait for the disk. If they come in bursts, raise cache.dirty_limit or use more SSD.';
    case 'nothing':
      return 'No change of size or mode would help much.';
    default:
      return undefined;
  }
}

/** Labelled lines for `status` and `top`. Those that are not known yet are left out. */
export function benefitRows(benefit: BenefitReport | undefined): string[][] {
  if (!benefit) return [];
  const rows = [
    ['Saved', savedText(benefit)],
    ['Waits', waitingText(benefit)],
    ['Misses', missesText(benefit)],
    ['Advice', adviceText(benefit)],
  ];
  return rows.filter((row): row is string[] => row[1] !== undefined);
}

export function wearText({ lifetime_written_bytes, bytes_per_day, drive_writes_per_day }: WearReport): string {
  const total = `${formatSize(lifetime_written_bytes)} written in all`;
  if (bytes_per_day === null || drive_writes_per_day === null) return total;
  return `${total}; ${formatSize(bytes_per_day)} a day, which is ${Number(drive_writes_per_day.toPrecision(2))} drive writes a day`;
}

/** A clause to follow the amount of dirty data. */
export function drainText({ drain_estimate_ms }: Pick<StatusReport, 'drain_estimate_ms'>): string {
  return drain_estimate_ms ? `, about ${roughDuration(drain_estimate_ms)} to drain` : '';
}

/** Estimates are rough, so they are whole seconds at the finest. */
export function roughDuration(durationMs: number): string {
  return formatDuration(Math.max(1000, Math.round(durationMs / 1000) * 1000));
}
