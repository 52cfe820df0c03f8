import { dirname } from 'node:path';
import { UserError } from '../../base/errors.js';
import type { Config } from '../../config/schema.js';
import { syncPath } from '../../mapping/database.js';
import type { KnownVolume } from '../identity/volume-records.js';
import type { FormatTarget } from '../ssd/format-target.js';
import { type Header, isHeaderOverlaid, type Label, readHeader } from '../ssd/header.js';
import { createMapping } from '../state/mapping-file.js';
import type { StoredSummary } from '../state/stored-summary.js';
import { describeData } from './existing-content.js';

export function dirtyBytesIn({ volumes, geometry }: StoredSummary): number {
  return volumes.reduce((sum, { dirtyBlocks }) => sum + dirtyBlocks, 0) * geometry.blockBytes;
}

export function knownVolumes({ volumes }: StoredSummary): KnownVolume[] {
  return volumes.map(
    ({ cachedBlocks: _c, dirtyBlocks: _d, zeroBlocks: _z, storedBytes: _s, isIncomplete: _i, ...known }) => known,
  );
}

/** Without an operator's `--force`, only a blank device is formatted, or a cache that `isOurs` vouches for. */
export async function requireOverwritable(
  { cache: { path } }: Config,
  { device }: FormatTarget,
  isOurs: (header: Header) => boolean,
): Promise<void> {
  if (!device) return;
  const header = await readHeader(device);
  const content =
    header && !(await isHeaderOverlaid(device))
      ? !isOurs(header) && `${path} holds another Thermocline cache, which may have writes that its volumes lack.`
      : await describeData(path, device);
  if (!content) return;
  throw new UserError(
    content,
    'Nothing was changed. Check cache.path and state_dir. If all that it holds may go, blank the device with ' +
      '`blkdiscard --zeroout`, or delete the file.',
  );
}

/** Starts an empty mapping. Told of the volumes what the former one knew, it lets attached devices reconnect. */
export function recreateMapping(config: Config, label: Label, volumes: readonly KnownVolume[]): void {
  createMapping(config, label, volumes);
  syncPath(dirname(config.stateDir));
}
