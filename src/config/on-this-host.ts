import { UserError, type Warning } from '../base/errors.js';
import { memoryLimitBytes } from '../base/memory/memory-limit.js';
import { bareSizeWarning, MIB, SECTOR_BYTES } from '../base/units.js';
import { blockAttribute, statOrNothing } from '../devices/local/sysfs.js';
import { findTagged } from './device-tags.js';
import type { Config, WrittenConfig } from './schema.js';

function shareOf(wholeBytes: number, share: number): number {
  return Math.floor((wholeBytes * share) / MIB) * MIB;
}

/** Undefined while the device is missing, which must not keep the daemon from serving without it. */
function shareOfCacheDevice(file: string, path: string, share: number): number | undefined {
  const stats = statOrNothing(path);
  if (stats?.isBlockDevice())
    return shareOf((blockAttribute(stats.rdev, 'size') ?? 0) * SECTOR_BYTES, share) || undefined;
  if (!stats && /^(\/dev\/(?!shm\/)|PART)/.test(path)) return undefined;
  throw new UserError(
    `${file}: cache.size is a percentage, and ${path} is not a block device.`,
    'For a file, give a size such as "10GiB".',
  );
}

/** Turns tags into paths and percentages into bytes. `memorySize` is memory.size as it was written. */
export function onThisHost(written: WrittenConfig, memorySize: unknown): Config {
  const { file, cache, memory, volumes } = written;
  const warnings: (Warning | undefined)[] = [bareSizeWarning('memory.size', String(memorySize))];
  const located = <Device extends { path?: string; tag?: string }>(device: Device): Device => {
    if (device.tag === undefined) return device;
    const { path, warning } = findTagged(device.tag);
    warnings.push(warning);
    return { ...device, path };
  };
  const ssd = located(cache);
  return {
    ...written,
    cache: cache.sizeShare ? { ...ssd, sizeBytes: shareOfCacheDevice(file, ssd.path, cache.sizeShare) } : ssd,
    memory: memory.sizeShare ? { ...memory, sizeBytes: shareOf(memoryLimitBytes(), memory.sizeShare) } : memory,
    volumes: volumes.map(located),
    warnings: warnings.filter((warning) => warning !== undefined),
  };
}
