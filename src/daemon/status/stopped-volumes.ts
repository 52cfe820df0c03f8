import { withCleanup } from '../../base/async/cleanup.js';
import { withTimeout } from '../../base/async/timeout.js';
import { UserError, type Warning } from '../../base/errors.js';
import { formatDuration } from '../../base/units.js';
import type { Config, VolumeConfig } from '../../config/schema.js';
import { whyRejected } from '../identity/read-fingerprints.js';
import { findChange } from '../identity/volume-identity.js';
import { incompleteVolumeRefusal } from '../state/incomplete-volumes.js';
import type { StoredSummary, StoredVolume } from '../state/stored-summary.js';
import { connectVolume, readingVolume, VolumeUnavailable } from '../volumes/open-volume.js';
import { recordedSectorBytes } from '../volumes/sector-size.js';
import { startRefusalFor } from '../volumes/start-refusal.js';
import { volumeWarnings } from '../volumes/volume-traits.js';
import { type AlarmReport, refusalAlarm } from './status-report.js';

/** Long enough for a disk to spin up. */
const TIMEOUT_MS = 15_000;

function look(volume: VolumeConfig, stored?: StoredVolume): Promise<{ change?: string; warnings: Warning[] }> {
  return withCleanup(async (cleanup) => {
    const { device, traits } = await connectVolume(volume, 'look');
    cleanup.closing(device);
    if (device.sizeBytes === 0) throw new VolumeUnavailable(volume, 'its size is 0');
    const warnings = volumeWarnings(volume, traits, stored ? recordedSectorBytes(stored) : traits.sectorBytes);
    if (!stored) return { warnings };
    const change = await findChange(stored, stored.samples, volume.path, device, () => {});
    return { warnings, change: change ?? (await whyRejected(stored.stranger, device)) };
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
  const examine = async (name: string): Promise<{ alarm?: AlarmReport; warnings?: Warning[] }> => {
    const volume = config.volumes.find((candidate) => candidate.name === name);
    const stored = volumes.find((candidate) => candidate.name === name);
    if (stored?.isIncomplete) return { alarm: { ...refusalAlarm(incompleteVolumeRefusal(name)), volume: name } };
    try {
      const looking =
        volume &&
        withTimeout(
          readingVolume(volume, () => look(volume, stored)),
          TIMEOUT_MS,
          () => new VolumeUnavailable(volume, `it has not answered for ${formatDuration(TIMEOUT_MS)}`),
        );
      const { change, warnings = [] } = (await looking) ?? {};
      const refusal = startRefusalFor(config, name, (stored?.dirtyBlocks ?? 0) * geometry.blockBytes, change);
      if (refusal) throw refusal;
      if (!change) return { warnings };
      const message = `Volume "${name}" is a different disk or has been changed: ${change}.`;
      const remedy = "Check the volume's path. The next start drops its cached blocks, and serves it as it is.";
      return { warnings: [{ message, remedy }, ...warnings] };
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
    warnings: findings.flatMap(({ warnings }) => warnings ?? []),
  };
}
