import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Warning } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { RECORD_FILE } from '../../host/adoption/record.js';
import { describePlacement } from '../../host/status/attachments.js';
import type { HostStatus } from '../../host/status/host-status.js';
import { CONFIG_FILE, enablementLinks, inspectInstallation } from './installation.js';

const SEE_MANUAL = 'See /usr/share/doc/thermocline/docs/operating/removing.md.';

function volumesInUse({ volumes, block_bytes }: HostStatus): Warning[] {
  return volumes.flatMap((volume) => {
    const found: Warning[] = [];
    if (volume.attached_device !== null) {
      found.push({
        message: `Volume "${volume.name}" is ${describePlacement(volume)}.`,
        remedy: `Take the disk out of the cache first. ${SEE_MANUAL}`,
      });
    }
    if (volume.dirty_blocks > 0) {
      found.push({
        message: `Volume "${volume.name}" has ${formatSize(volume.dirty_blocks * block_bytes)} of writes that are not on its backing disk.`,
        remedy:
          volume.lost_blocks > 0
            ? 'Some cannot be read from the SSD. See /usr/share/doc/thermocline/docs/recovery.md.'
            : 'Run `thermocline drain`.',
      });
    }
    return found;
  });
}

/** A database that waits for such a unit would stay down after the next boot. */
function volumesAttachedAtBoot(root: string): Warning[] {
  const volumes = enablementLinks(root).flatMap(
    (link) => /^thermocline-attach@(.+)\.service$/.exec(basename(link))?.[1] ?? [],
  );
  return [...new Set(volumes)].map((volume) => ({
    message: `Volume "${volume}" is still set to be mounted through the cache at boot.`,
    remedy: `Take the disk out of the cache first. ${SEE_MANUAL}`,
  }));
}

async function cacheInUse(root: string): Promise<Warning[]> {
  const found = await inspectInstallation(root);
  if (!found) return [];
  if (!found.status) {
    // An ephemeral cache is never dirty, and has no mapping until its first start.
    if (found.config?.cache.ephemeral) return [];
    return [
      {
        message: `The cache may hold writes that are not on the backing disks, and it cannot be checked:\n${found.failure}`,
        remedy: `If you are sure that it holds none, rename ${join(root, CONFIG_FILE)} and try again.`,
      },
    ];
  }
  const inUse = volumesInUse(found.status);
  if (inUse.length > 0 || found.status.state === 'stopped') return inUse;
  // A client on the socket or the network could make it dirty a moment after this check.
  return [
    {
      message: `Process ${found.status.pid} has the cache open, and may have clients.`,
      remedy: 'Stop them, and run `systemctl disable --now thermocline thermocline-agent`.',
    },
  ];
}

/** What would lose writes or strand a database if the package went now. `root` is "/" except in tests. */
export async function obstaclesToRemoval(root: string): Promise<Warning[]> {
  if (existsSync(join(root, RECORD_FILE))) {
    return [{ message: 'A database on this host is adopted.', remedy: 'Run `thermocline remove` first.' }];
  }
  const inUse = await cacheInUse(root);
  return inUse.length > 0 ? inUse : volumesAttachedAtBoot(root);
}
