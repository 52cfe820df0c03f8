import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import { configOf, decodeConfig, hasVolume, newConfigText, withoutVolume, withVolume } from './config-text.js';
import { FSTAB, withDiskMount, withoutDiskMount } from './fstab-text.js';
import type { Host } from './host.js';
import { type Adoption, type AdoptionRecord, CONFIG_FILE } from './record.js';
import {
  AGENT_UNIT,
  attachUnitOf,
  BLKID_FILE,
  changeoverFile,
  DAEMON_UNIT,
  databaseFiles,
  environmentFile,
  environmentPath,
  guardRule,
  type SystemFile,
  startupFiles,
} from './system-files.js';

export interface StepContext {
  readonly host: Host;
  readonly record: AdoptionRecord;
  readonly adoption: Adoption;
  /** False only while no daemon can have served the volume, so that one that will not start cannot block the way back. */
  mayBeDirty: boolean;
}

export interface Action {
  readonly title: string;
  run(context: StepContext): Promise<void>;
}

/**
 * Each action brings about a state, whatever an earlier run left. So an interrupted command just runs them all again,
 * and `remove`, like a failed `adopt`, runs the undos backwards.
 */
export interface Step {
  readonly apply: Action;
  readonly undo?: Action;
}

export function readConfigText(host: Pick<Host, 'readFile'>): string | undefined {
  const content = host.readFile(CONFIG_FILE);
  return content && decodeConfig(content);
}

/** The one fact that decides whether a boot mounts the cache or the bare disk. */
export function isConfigured({ host, adoption }: Pick<StepContext, 'host' | 'adoption'>): boolean {
  return hasVolume(readConfigText(host), adoption.volume);
}

/** The configuration once the volume is in it. */
export function configTextWith(text: string | undefined, { cache }: AdoptionRecord, adoption: Adoption): string {
  const base = text ?? (cache && newConfigText(cache));
  if (base === undefined) throw new UserError(`${CONFIG_FILE} is missing.`, 'Put it back.');
  return withVolume(base, adoption);
}

/** The configuration once the volume has left it. Undefined if it was the last one. */
export function configTextWithout(text: string, record: AdoptionRecord, adoption: Adoption): string | undefined {
  if (configOf(text).volumes.every(({ name }) => name === adoption.volume)) return undefined;
  const isStillCached = (dataDir: string): boolean =>
    record.adoptions.some((other) => other !== adoption && other.outage.servers.some((one) => one.dataDir === dataDir));
  const leaving = adoption.addedDataDirs.filter((dataDir) => !isStillCached(dataDir));
  return withoutVolume(text, adoption.volume, leaving);
}

function environmentOn(host: Host, adoption: Adoption, checksFilesystem: boolean): SystemFile {
  return environmentFile(adoption, checksFilesystem, host.readFile(environmentPath(adoption))?.toString());
}

async function writeFiles(host: Host, ...files: SystemFile[]): Promise<void> {
  for (const { path, text } of files) await host.writeFile(path, text);
}

async function removeFiles(host: Host, ...files: SystemFile[]): Promise<void> {
  for (const { path } of files) await host.removeFile(path);
}

async function editFstab({ host, adoption }: StepContext, edit: typeof withDiskMount): Promise<void> {
  await host.writeFile(FSTAB, edit(host.readFile(FSTAB) ?? Buffer.alloc(0), adoption));
  await host.systemctl('daemon-reload');
}

async function mountInnerFilesystems({ host, adoption }: StepContext): Promise<void> {
  await host.systemctl('start', ...adoption.outage.innerMounts);
}

async function unmountInnerFilesystems({ host, adoption }: StepContext): Promise<void> {
  await host.systemctl('stop', ...adoption.outage.innerMounts);
}

/** The database runs on the bare disk. */
export const PREPARE: readonly Step[] = [
  {
    apply: {
      title: 'Preparing the cache',
      async run({ host, record, adoption }) {
        if (readConfigText(host) === undefined) await host.formatCache(configTextWith(undefined, record, adoption));
      },
    },
    undo: {
      title: 'Clearing up the cache',
      async run({ host, record: { cache, erasesCache } }) {
        const text = readConfigText(host);
        if (text !== undefined) {
          // The agent reads the configuration only when it starts, and will not start without a database.
          if (configOf(text).database.length > 0) return host.systemctl('try-restart', AGENT_UNIT);
          await host.systemctl('disable', AGENT_UNIT);
          return host.systemctl('stop', AGENT_UNIT);
        }
        if (cache && erasesCache) await host.eraseCache(cache);
        if (cache?.ownsStateDir) await host.deleteState(cache);
      },
    },
  },
  {
    apply: {
      title: 'Writing the units and the udev rule',
      async run({ host, adoption }) {
        await writeFiles(
          host,
          changeoverFile(adoption),
          environmentOn(host, adoption, false),
          ...startupFiles(adoption),
        );
        await host.systemctl('enable', attachUnitOf(adoption.volume));
        await writeFiles(host, ...databaseFiles(adoption), guardRule(adoption));
      },
    },
    undo: {
      title: 'Deleting the units and the udev rule',
      async run({ host, adoption }) {
        await removeFiles(host, guardRule(adoption), ...databaseFiles(adoption));
        // udev has to forget the rule before the file goes that holds the rule back.
        await host.applyUdevRules(adoption.disk);
        await host.systemctl('disable', attachUnitOf(adoption.volume));
        await removeFiles(host, ...startupFiles(adoption), environmentFile(adoption, false), changeoverFile(adoption));
        await host.systemctl('daemon-reload');
      },
    },
  },
  {
    apply: { title: 'Taking the disk out of /etc/fstab', run: (context) => editFstab(context, withoutDiskMount) },
    undo: { title: 'Restoring /etc/fstab', run: (context) => editFstab(context, withDiskMount) },
  },
];

/** The database is stopped. */
export const CHANGE_OVER: readonly Step[] = [
  {
    apply: {
      title: 'Unmounting the bare disk',
      async run(context) {
        const { host, adoption } = context;
        if (host.mountedFrom(adoption) !== 'disk') return;
        await unmountInnerFilesystems(context);
        await host.unmountDisk(adoption);
      },
    },
    undo: {
      title: 'Mounting the bare disk',
      async run(context) {
        const { host, adoption } = context;
        if (host.mountedFrom(adoption) !== 'disk') await host.mountDisk(adoption);
        await mountInnerFilesystems(context);
      },
    },
  },
  {
    apply: {
      title: 'Guarding the bare disk',
      async run(context) {
        // Once the volume is configured, the udev rule sees to it, and the daemon may have claimed the disk.
        if (!isConfigured(context)) await context.host.holdDisk(context.adoption.disk);
      },
    },
    undo: {
      title: 'Releasing the bare disk',
      async run({ host, adoption }) {
        await host.applyUdevRules(adoption.disk);
        await host.releaseDisk(adoption.disk);
      },
    },
  },
  {
    apply: {
      title: 'Adding the volume to the configuration',
      run: ({ host, record, adoption }) =>
        host.writeFile(CONFIG_FILE, configTextWith(readConfigText(host), record, adoption)),
    },
    undo: {
      title: 'Taking the volume out of the configuration',
      async run({ host, record, adoption }) {
        const text = readConfigText(host);
        const rest = text && configTextWithout(text, record, adoption);
        if (text !== undefined && rest !== undefined) {
          if (hasVolume(text, adoption.volume)) await host.writeFile(CONFIG_FILE, rest);
          // The guard still holds the bare disk, so after a refusal the volume can go back in.
          return host.reloadDaemon().catch(async (error) => {
            await host.writeFile(CONFIG_FILE, text);
            throw error;
          });
        }
        await host.systemctl('disable', AGENT_UNIT, DAEMON_UNIT);
        await host.systemctl('stop', AGENT_UNIT, DAEMON_UNIT);
        if (text && adoption.state === 'removing') await host.writeFile(`${CONFIG_FILE}.removed`, text);
        await host.removeFile(CONFIG_FILE);
      },
    },
  },
  {
    apply: {
      title: "Hiding the disk's UUID and label",
      run: ({ host, adoption }) => host.applyUdevRules(adoption.disk),
    },
  },
  {
    apply: {
      title: 'Serving the volume',
      async run(context) {
        await context.host.systemctl('start', DAEMON_UNIT);
        await context.host.reloadDaemon();
        context.mayBeDirty = true;
      },
    },
  },
  {
    apply: {
      title: 'Mounting it through the cache',
      async run(context) {
        const { host, adoption } = context;
        // The unit stays active after a `detach` by hand, and to start it would then do nothing.
        if (host.mountedFrom(adoption) !== 'cache') await host.systemctl('stop', attachUnitOf(adoption.volume));
        await host.systemctl('start', attachUnitOf(adoption.volume));
        await mountInnerFilesystems(context);
      },
    },
    undo: {
      title: 'Unmounting and draining the volume',
      async run(context) {
        const { host, adoption } = context;
        if (!isConfigured(context)) return;
        if (host.mountedFrom(adoption) === 'cache') {
          context.mayBeDirty = true;
          await unmountInnerFilesystems(context);
        }
        await host.systemctl('stop', attachUnitOf(adoption.volume));
        // systemd takes a unit for stopped even if its `detach` was refused.
        const wasAttached = await host.detach(adoption.volume);
        const dirtyBytes = wasAttached || context.mayBeDirty ? await host.drain(adoption.volume) : 0;
        if (dirtyBytes === 0) return;
        throw new UserError(
          `Volume "${adoption.volume}" is detached, yet ${formatSize(dirtyBytes)} is dirty after a drain.`,
          'Stop the NBD client that still writes to it. `thermocline status` shows its connections.',
        );
      },
    },
  },
];

/** The database runs on the cache. */
export const FINISH: readonly Step[] = [
  {
    apply: {
      title: 'Starting the agent',
      async run({ host }) {
        await host.systemctl('enable', DAEMON_UNIT, AGENT_UNIT);
        await host.systemctl('restart', AGENT_UNIT);
      },
    },
  },
  {
    apply: {
      title: 'Settling how the host boots',
      async run({ host, adoption }) {
        if (host.readFile(BLKID_FILE.path) === undefined) await writeFiles(host, BLKID_FILE);
        // Only now, since a full check that has fallen due must not run during the outage.
        await writeFiles(host, environmentOn(host, adoption, adoption.isCheckedAtBoot));
        await removeFiles(host, changeoverFile(adoption));
        await host.systemctl('daemon-reload');
      },
    },
    undo: {
      title: 'Letting the host boot on either',
      async run(context) {
        const { host, record, adoption } = context;
        if (isConfigured(context))
          await host.writeFile(CONFIG_FILE, configTextWith(readConfigText(host), record, adoption));
        await writeFiles(host, changeoverFile(adoption), environmentOn(host, adoption, false));
        await host.systemctl('daemon-reload');
        const isOurs = host.readFile(BLKID_FILE.path)?.toString() === BLKID_FILE.text;
        if (isOurs && record.adoptions.length === 1) await removeFiles(host, BLKID_FILE);
      },
    },
  },
];
