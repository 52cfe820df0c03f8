import { join } from 'node:path';
import type { Warning } from '../../base/errors.js';
import { isNewer, VERSION } from '../../base/system/version.js';
import type { HostStatus } from '../../host/status/host-status.js';
import { CONFIG_FILE, inspectInstallation } from './installation.js';

const RESTART = '`systemctl try-restart thermocline thermocline-agent`';

/** What in a running daemon's status says that restarting it would do more than pause the database. */
export function restartRisks({ version, volumes, alarms }: HostStatus): Warning[] {
  if (version && isNewer(version, VERSION)) {
    return [
      {
        message: `The daemon is version ${version}, and version ${VERSION} may not be able to read its cache.`,
        remedy: `Install ${version} again, and read "Going back" in /usr/share/doc/thermocline/docs/operating/upgrading.md.`,
      },
    ];
  }
  // A daemon in trouble may hold open the last copy of something, or be unable to start again.
  const troubles = alarms.map(({ message }) => ({
    message: `The daemon has an alarm: ${message}`,
    remedy: `Follow \`thermocline status\`, and then run ${RESTART}.`,
  }));
  const cutOff = volumes
    .filter(({ survives_restart }) => survives_restart === false)
    .map(({ name, attached_device }) => ({
      message: `Volume "${name}" is attached as ${attached_device}, whose I/O would fail in a restart.`,
      remedy: `When the database can be down, run \`systemctl stop thermocline-attach@${name} thermocline\` and start the database.`,
    }));
  return [...troubles, ...cutOff];
}

/** Why an upgrade must leave the old daemon running. `root` is "/" except in tests. */
export async function obstaclesToRestart(root: string): Promise<Warning[]> {
  const found = await inspectInstallation(root);
  if (found?.status) return found.status.state === 'serving' ? restartRisks(found.status) : [];
  return [
    found
      ? {
          message: `This version cannot check the cache, so it might not start:\n${found.failure}`,
          remedy: `When \`thermocline doctor\` finds no problem, run ${RESTART}.`,
        }
      : {
          message: `There is no ${join(root, CONFIG_FILE)}.`,
          remedy: 'If you run a daemon with another configuration file, restart it yourself.',
        },
  ];
}
