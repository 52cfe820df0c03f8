import { formatSize, GIB } from '../../base/units.js';
import type { Measurements } from './calibrate.js';

// Faster than any flash device answers one request at a time.
const RAM_LATENCY_MS = 0.015;
const RAM_BYTES_PER_MS = 15e6;
/** The caches of RAID controllers and hypervisors hold this much and more. */
const CACHEABLE_BYTES = 2 * GIB;

/** Reasons to think that the figures are those of memory and not of the device. */
export function ramWarnings(measured: Measurements, device: { sizeBytes: number; direct: boolean }): string[] {
  const { costs } = measured.figures;
  const largest = costs[costs.length - 1];
  const reasons = [
    !device.direct && 'it cannot be read with direct I/O, so the page cache may have answered',
    (costs[0].random_read_ms < RAM_LATENCY_MS || largest.request_bytes / largest.random_read_ms > RAM_BYTES_PER_MS) &&
      'it answered faster than any disk or SSD does',
    measured.blankShare > 0.5 &&
      `${Math.round(100 * measured.blankShare)}% of the reads found only zeros, and a sparse file, a thin volume or an empty SSD gives those without reading`,
    device.sizeBytes < CACHEABLE_BYTES &&
      `${formatSize(device.sizeBytes)} fits in the cache of a controller or a hypervisor`,
  ];
  return reasons.filter(Boolean).map((reason) => `These figures may be those of RAM: ${reason}.`);
}
