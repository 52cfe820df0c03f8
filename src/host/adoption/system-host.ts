import { existsSync, realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../base/errors.js';
import { loadConfig } from '../../config/load.js';
import { storageIdOf } from '../../daemon/setup/device-users.js';
import { guardOf } from '../../devices/local/disk-guard.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { ControlClient, DaemonNotRunning } from '../../protocols/control/client.js';
import { findAttachment } from '../attach/attach.js';
import { detach } from '../attach/detach.js';
import { targetOf } from '../attach/target.js';
import { deleteState, eraseCache, formatWithoutVolumes } from './cache-lifecycle.js';
import { configOf } from './config-text.js';
import { deleteFile, readIfThere, replaceFile, syncFolder } from './durable-files.js';
import type { Host } from './host.js';
import { type Adoption, CONFIG_FILE } from './record.js';
import { runToEnd } from './run-to-end.js';
import { awaitConnections } from './servers.js';
import { filesystemOptions, guardArguments } from './system-files.js';

const BUSY_TRIES = 20;
const BUSY_PAUSE_MS = 100;
const WANTED_AT_BOOT = '/etc/systemd/system/multi-user.target.wants';

/** udev, the agent or a process that is just ending may hold a device or a file for a moment. */
async function whileBusy(attempt: () => Promise<unknown>): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      return void (await attempt());
    } catch (error) {
      if (tries === BUSY_TRIES || !(error instanceof UserError)) throw error;
      await sleep(BUSY_PAUSE_MS);
    }
  }
}

/** systemctl says only that a job failed. The reason is in the journal. */
async function withLastWords(error: unknown, units: readonly string[], sinceMs: number): Promise<never> {
  if (!(error instanceof UserError) || units.length === 0) throw error;
  const selection = ['--since', `@${sinceMs / 1000}`, '--lines=8', ...units.flatMap((unit) => ['--unit', unit])];
  const [journal] = await Promise.allSettled([runToEnd('journalctl', ['--quiet', '--output=cat', ...selection], '')]);
  const lines = journal.status === 'fulfilled' ? journal.value.split('\n').filter(Boolean) : [];
  throw new UserError([error.problem.split('\n')[0], ...lines.map((line) => `  ${line}`)].join('\n'), error.remedy);
}

async function systemctl(verb: Parameters<Host['systemctl']>[0], ...units: string[]): Promise<void> {
  if (units.length === 0 && verb !== 'daemon-reload') return;
  const linksUnits = verb === 'enable' || verb === 'disable';
  const sinceMs = Date.now();
  const remedy = `See \`journalctl${units.map((unit) => ` -u ${unit}`).join('')}\`.`;
  // The steps reload systemd themselves, and not during the outage.
  await runToEnd('systemctl', [...(linksUnits ? ['--no-reload'] : []), verb, '--', ...units], remedy).catch((error) =>
    withLastWords(error, units, sinceMs),
  );
  if (linksUnits && existsSync(WANTED_AT_BOOT)) await syncFolder(WANTED_AT_BOOT);
}

function mountedFrom({ mountPoint, disk, volume }: Adoption): ReturnType<Host['mountedFrom']> {
  const mount = mountTable().findLast((one) => one.mountPoint === mountPoint);
  if (!mount) return undefined;
  if (mount.number === storageIdOf(disk)) return 'disk';
  const attached = existsSync(CONFIG_FILE) && findAttachment(targetOf(loadConfig(CONFIG_FILE), volume));
  if (attached && mount.number === storageIdOf(attached.device)) return 'cache';
  throw new UserError(
    `${mount.source} is mounted on ${mountPoint}, and is neither ${disk} nor its cached volume.`,
    'Unmount it.',
  );
}

async function applyUdevRules(disk: string): Promise<void> {
  const remedy = 'Check that the disk is there, and see `journalctl -u systemd-udevd`.';
  await runToEnd('udevadm', ['control', '--reload'], remedy);
  await runToEnd('udevadm', ['trigger', '--settle', disk], remedy);
}

/** The machine that this runs on. The command supplies `drain`, so that it can show the progress. */
export function systemHost(drain: Host['drain']): Host {
  return {
    readFile: readIfThere,
    writeFile: replaceFile,
    removeFile: deleteFile,
    systemctl,
    mountedFrom,
    async mountDisk(adoption) {
      const args = [
        '--options',
        filesystemOptions(adoption),
        '--source',
        adoption.disk,
        '--target',
        adoption.mountPoint,
      ];
      await runToEnd('mount', args, 'See `dmesg`.');
    },
    unmountDisk: ({ mountPoint }) => whileBusy(() => runToEnd('umount', [mountPoint], 'Stop what uses it.')),
    async holdDisk(disk) {
      const node = realpathSync(disk);
      const remedy = `Something still holds ${node}, such as a container's mount. Stop it.`;
      await whileBusy(
        async () => (await guardOf(disk)) ?? runToEnd('dmsetup', guardArguments(basename(node), node), remedy),
      );
    },
    async releaseDisk(disk) {
      const guard = await guardOf(disk);
      if (guard)
        await whileBusy(() => runToEnd('dmsetup', ['remove', guard.name], `Stop what has ${guard.node} open.`));
    },
    applyUdevRules,
    formatCache: (text) => formatWithoutVolumes(configOf(text)),
    eraseCache,
    deleteState,
    async reloadDaemon() {
      await new ControlClient(loadConfig(CONFIG_FILE).stateDir).call('POST', '/v1/reload').catch((error) => {
        if (!(error instanceof DaemonNotRunning)) throw error;
      });
    },
    detach: async (volume) => (await detach(targetOf(loadConfig(CONFIG_FILE), volume))) !== undefined,
    drain,
    awaitConnections,
  };
}
