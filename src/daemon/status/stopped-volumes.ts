import { existsSync } from 'node:fs';
import { withCleanup } from '../../base/cleanup.js';
import { messageOf, UserError, type Warning } from '../../base/errors.js';
import { afterWaiting } from '../../base/patience.js';
import { formatDuration } from '../../base/units.js';
import { type Config, isNbdUri, type VolumeConfig } from '../../config/schema.js';
import { openDevice } from '../../devices/local/open-device.js';
import { connectNbdDevice } from '../../devices/nbd/nbd-device.js';
import { recogniseAs } from '../identity/impressions.js';
import { findChange } from '../identity/volume-identity.js';
import { obstacleOf } from '../setup/obstacles.js';
import { readingVolume, VolumeUnavailable } from '../setup/open-volume.js';
import { type AlarmReport, refusalAlarm } from './status-report.js';
import type { StoredSummary, StoredVolume } from './stored-summary.js';

/** Long enough for a disk to spin up. */
const PATIENCE_MS = 15_000;

/** Opens it read-only and without a claim, so that it never gets in the way of a daemon that is starting. */
function lookForChange(volume: VolumeConfig, stored?: StoredVolume): Promise<string | undefined> {
  const { path } = volume;
  return withCleanup(async (cleanup) => {
    if (!isNbdUri(path) && !existsSync(path)) throw new VolumeUnavailable(volume, 'there is no such file or device');
    const opening = isNbdUri(path)
      ? connectNbdDevice(path, { readOnly: true }).catch((error) => {
          throw new VolumeUnavailable(volume, messageOf(error));
        })
      : openDevice(path, { readOnly: true });
    const device = cleanup.closing(await opening);
    if (device.sizeBytes === 0) throw new VolumeUnavailable(volume, 'its size is 0');
    if (!stored) return undefined;
    return (await findChange(stored, stored.samples, path, device, () => {})) ?? recogniseAs(stored.stranger, device);
  });
}

function unlessItHangs<T>(volume: VolumeConfig, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const reason = `it has not answered for ${formatDuration(PATIENCE_MS)}`;
    const cancel = afterWaiting(PATIENCE_MS, () => reject(new VolumeUnavailable(volume, reason)));
    work.then(resolve, reject).finally(cancel);
  });
}

/**
 * What the next start will make of the volumes. It leaves out the comparison with cached blocks, which takes a
 * recovered cache.
 */
export async function examineVolumes(
  config: Config,
  { geometry, volumes }: StoredSummary,
): Promise<{ alarms: AlarmReport[]; warnings: Warning[] }> {
  const examine = async (name: string): Promise<{ alarm?: AlarmReport; warning?: Warning }> => {
    const volume = config.volumes.find((candidate) => candidate.name === name);
    const stored = volumes.find((candidate) => candidate.name === name);
    try {
      const change =
        volume &&
        (await unlessItHangs(
          volume,
          readingVolume(volume, () => lookForChange(volume, stored)),
        ));
      const obstacle = obstacleOf(config, name, (stored?.dirtyBlocks ?? 0) * geometry.blockBytes, change);
      if (obstacle) throw obstacle;
      if (!change) return {};
      const message = `Volume "${name}" is a different disk or has been changed: ${change}.`;
      return {
        warning: {
          message,
          remedy: "Check the volume's path. The next start drops its cached blocks, and serves it as it is.",
        },
      };
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      const isAway = stored && (!volume || error instanceof VolumeUnavailable);
      return { alarm: { ...refusalAlarm(error), volume: name, ...(isAway && { kind: 'volume_failed' }) } };
    }
  };
  const names = new Set([...volumes, ...config.volumes].map(({ name }) => name));
  const findings = await Promise.all([...names].map(examine));
  return {
    alarms: findings.flatMap(({ alarm }) => alarm ?? []),
    warnings: findings.flatMap(({ warning }) => warning ?? []),
  };
}
