import { formatSize } from '../../base/units.js';
import type { AdoptionPlan } from '../../host/adoption/adoption-plan.js';
import { type AdoptionRecord, CONFIG_FILE, type Outage } from '../../host/adoption/record.js';
import type { RemovalPlan } from '../../host/adoption/removal-plan.js';
import { filesystemOptions } from '../../host/adoption/system-files.js';
import { drainText } from './benefit-text.js';
import { formatTable, wrap } from './terminal.js';

const COLUMNS = 100;

function numbered(steps: readonly (string | false)[]): string[] {
  const indented = (step: string): string => wrap(step, COLUMNS - 5).replaceAll('\n', '\n     ');
  return steps.filter((step) => step !== false).map((step, index) => `  ${index + 1}. ${indented(step)}`);
}

function unitsOf({ servers, dependentUnits }: Outage): string {
  return [...new Set([...servers.map(({ unit }) => unit), ...dependentUnits])].join(', ');
}

export function formatAdoptionPlan(plan: AdoptionPlan): string {
  const { adoption, config, filesystem, newCacheBytes } = plan;
  const { mountPoint, outage } = adoption;
  const { mode } = config.cache.settings;
  const facts = [
    ...outage.servers.map(({ product, dataDir, unit }) => ['Database', `${product} in ${dataDir} (${unit})`]),
    ['Disk', `${filesystem.disk.node} (${adoption.disk}), as volume "${adoption.volume}"`],
    [
      'Mount',
      `${filesystem.disk.filesystem} on ${mountPoint} with ${filesystemOptions(adoption)}${adoption.isCheckedAtBoot ? ', checked at boot' : ''}`,
    ],
    [
      'Cache',
      `${config.cache.path}, ${newCacheBytes ? formatSize(newCacheBytes) : 'shared with the other volumes'}, ${mode}`,
    ],
    ...plan.uncached.map(({ role, path, isOnRoot }) => [
      'Uncached',
      `The ${role} in ${path}${isOnRoot ? ', on the root filesystem' : `. To add its disk: thermocline adopt ${path}`}`,
    ]),
  ];
  const metrics = newCacheBytes && config.metrics ? `, with metrics on 127.0.0.1:${config.metrics.listen.port}` : '';
  return [
    formatTable(facts, 2),
    '',
    'The plan:',
    ...numbered([
      newCacheBytes !== undefined && `Format the SSD, and keep its mapping in ${config.stateDir}.`,
      `Comment the disk out of /etc/fstab, and make the database${outage.innerMounts.map((inner) => ` and ${inner}`).join('')} wait for the cached volume.`,
      `Stop ${unitsOf(outage)}, move the mount behind the cache, and start the database again.`,
      `Guard the bare disk, so that it cannot be mounted.${plan.writesBlkidFile ? ' For that, /etc/blkid.conf has this host look UUIDs and labels up through udev alone.' : ''}`,
      `Run the daemon and the agent at every boot, from ${CONFIG_FILE}${metrics}.`,
    ]),
    'No data is copied or converted. If a step fails, everything is put back.',
    ...plan.warnings.map(({ message, remedy }) => wrap(`Warning: ${message} ${remedy}`, COLUMNS)),
  ].join('\n');
}

export function formatRemovalPlan(plan: RemovalPlan, { cache }: AdoptionRecord): string {
  const { adoptions, dirtyBytes, leavesWriteBack, freesCache } = plan;
  const drain = `the dirty data (${dirtyBytes > 0 ? formatSize(dirtyBytes) : 'none now'}${drainText({ drain_estimate_ms: plan.drainMs })}) while the database runs.`;
  return [
    'The plan:',
    ...numbered([
      leavesWriteBack ? `Switch to write-through, and drain ${drain}` : `Drain ${drain}`,
      ...adoptions.map(({ mountPoint, disk, outage }) =>
        outage.servers.length > 0
          ? `Stop ${unitsOf(outage)}, mount ${disk} on ${mountPoint}, and start the database again.`
          : `Mount ${disk} on ${mountPoint}. No database is running there.`,
      ),
      'Restore /etc/fstab, and delete the guard and the unit files that `adopt` wrote.',
      freesCache &&
        `Stop the daemon and the agent${cache?.ownsStateDir ? `, delete their files in ${cache.stateDir},` : ''} and keep the configuration as ${CONFIG_FILE}.removed.`,
      !freesCache && leavesWriteBack && 'Switch the other volumes back to write-back.',
    ]),
  ].join('\n');
}
