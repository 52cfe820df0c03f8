import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, mkdirSync, mkdtempSync, openSync, rmdirSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { assert } from '../../base/assert.js';
import { withCleanup } from '../../base/async/cleanup.js';
import { messageOf, UserError } from '../../base/errors.js';
import { packagePath } from '../../base/files/package-path.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { readAttribute } from '../../devices/local/sysfs.js';
import { type ExportInfo, negotiate } from '../../devices/nbd/negotiate.js';
import { FUSE_SOCKET, type ServedDevice, servedDevices } from '../../protocols/fuse/client.js';
import { LARGEST_TRANSFER_BYTES, SCRATCH_BYTES, SCRATCH_OFFSET_BYTES } from '../../protocols/fuse/protocol.js';
import { createTable, noteOnlyDiscardsPunch } from '../../protocols/fuse/request-table.js';
import { ExportFlag } from '../../protocols/nbd/protocol.js';
import { type AttachingDriver, RESTART_SECONDS } from './driver.js';
import {
  findLoopDevice,
  fuseFolderOf,
  fusePathOf,
  removeLoopDevice,
  requireAddon,
  showVolume,
  unmountFuse,
} from './loop-device.js';
import type { Target } from './target.js';
import { runTool, waitFor } from './tools.js';

export const HOLDER = packagePath('build/Release/thermocline-holder');

const PATIENCE_MS = 30_000;
/** A holder finds a new daemon within a quarter of a second, unless the host is starved. */
const HANDOVER_MS = 2000;
const ASK_EVERY_MS = 25;
/** Some kernels change a loop device's limits a moment after the request that made them do so. */
const LIMIT_CHANGE_MS = 200;
const DEVICE_REMEDY =
  'Load the fuse and loop modules. A container needs /dev/fuse, the loop devices and CAP_SYS_ADMIN.';

async function describe({ socketPath, volume }: Target): Promise<ExportInfo> {
  const { wire, info } = await negotiate({ endpoint: { path: socketPath }, exportName: volume }, PATIENCE_MS);
  wire.socket.destroy();
  return info;
}

/** Waits for the daemon to take the volume's connection. Undefined if it does not, or if no daemon offers FUSE. */
async function servedWithin({ stateDir, volume }: Target, limitMs: number): Promise<ServedDevice | undefined> {
  // Only the pauses count, so that a slow daemon is not taken for one that refuses.
  for (let waitedMs = 0; ; waitedMs += await sleep(ASK_EVERY_MS, ASK_EVERY_MS)) {
    const all = await servedDevices(stateDir, PATIENCE_MS);
    const served = all?.find((device) => device.volume === volume);
    if (served || !all || waitedMs >= limitMs) return served;
  }
}

async function checkDaemonOffersFuse({ stateDir }: Target): Promise<void> {
  if (await servedDevices(stateDir, PATIENCE_MS)) return;
  throw new UserError(
    'The daemon does not offer FUSE: it is of an earlier release, or runs without the native addon.',
    'Restart it, and run `thermocline doctor` if that does not help.',
  );
}

function openFuse(): number {
  try {
    return openSync('/dev/fuse', 'r+');
  } catch (error) {
    throw new UserError(`Cannot open /dev/fuse: ${messageOf(error)}.`, DEVICE_REMEDY);
  }
}

/** Returns the connection's number. */
async function mountFuse(target: Target, fuseFd: number): Promise<string> {
  const folder = fuseFolderOf(target);
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const options = `fd=3,rootmode=40000,user_id=0,group_id=${process.getegid?.()},max_read=${LARGEST_TRANSFER_BYTES}`;
  const flags = ['--internal-only', '--no-canonicalize', '--no-mtab', '--types=fuse.thermocline'];
  await runTool('mount', [...flags, `--options=${options}`, 'thermocline', folder], DEVICE_REMEDY, { fd3: fuseFd });
  const mount = mountTable().findLast(({ mountPoint }) => mountPoint === folder);
  if (!mount) throw new UserError(`The mount on ${folder} does not show in /proc/self/mountinfo.`, 'Mount /proc.');
  return mount.number.split(':')[1];
}

async function startHolder({ stateDir }: Target, descriptors: number[], restartSeconds: number): Promise<void> {
  const holder = spawn(HOLDER, [resolve(stateDir), FUSE_SOCKET, String(restartSeconds)], {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', ...descriptors],
  });
  holder.unref();
  await once(holder, 'spawn').catch((error) => {
    throw new UserError(`Cannot start ${HOLDER}: ${messageOf(error)}.`, 'Install Thermocline again.');
  });
}

/**
 * Left alone, the loop driver asks for a discard and for zeroes in the same way. Since Linux 6.10 it stops asking for
 * zeroes after one refusal, and writes them itself. The device must show the scratch range, where the daemon refuses.
 */
function stopOffloadingZeroes(device: string, sectorBytes: number): void {
  const offset = readAttribute(`/sys/block/${basename(device)}/loop/offset`);
  assert(offset === String(SCRATCH_OFFSET_BYTES), 'the loop device shows the scratch range');
  const fd = openSync(device, 'r+');
  try {
    requireAddon().zeroBlockDevice(fd, sectorBytes);
  } finally {
    closeSync(fd);
  }
}

async function setUpLoopDevice(path: string, info: ExportInfo, tableFd: number): Promise<string> {
  const sectorBytes = Math.max(SECTOR_BYTES, info.smallestBlockBytes);
  const isReadOnly = (info.flags & ExportFlag.READ_ONLY) !== 0;
  const flags = ['--find', '--show', '--direct-io=on', `--sector-size=${sectorBytes}`];
  const scratch = [`--offset=${SCRATCH_OFFSET_BYTES}`, `--sizelimit=${Math.min(SCRATCH_BYTES, info.sizeBytes)}`];
  const access = isReadOnly ? ['--read-only'] : [];
  const device = await runTool('losetup', [...flags, ...scratch, ...access, path], DEVICE_REMEDY);
  if (!isReadOnly) stopOffloadingZeroes(device, sectorBytes);
  showVolume(device, info.sizeBytes);
  const hasStopped = (): boolean =>
    readAttribute(`/sys/block/${basename(device)}/queue/write_zeroes_max_bytes`) === '0';
  if (!isReadOnly && (await waitFor(hasStopped, LIMIT_CHANGE_MS))) noteOnlyDiscardsPunch(tableFd);
  return device;
}

/**
 * The daemon serves the volume as a FUSE file, and a loop device shows that file as a disk. A holder process keeps the
 * connection between daemons. The filesystem is unmounted as soon as the loop device has the file, so that nothing on
 * the host, and least of all the daemon, can look at it and wait.
 */
export const fuseDriver: AttachingDriver = {
  find(target: Target): string | undefined {
    const found = findLoopDevice(target);
    return found?.connection === undefined ? undefined : found.device;
  },

  connect(target: Target, restartSeconds = RESTART_SECONDS): Promise<string> {
    return withCleanup(async (cleanup) => {
      const addon = requireAddon();
      await checkDaemonOffersFuse(target);
      const info = await describe(target);
      const { description = '', sizeBytes } = info;
      const tableFd = createTable(addon, { volume: target.volume, description, sizeBytes });
      cleanup.add(() => closeSync(tableFd));
      // It is closed before anything waits on the file, or the holder's exit would not end that wait.
      const connection = await withCleanup(async (opened) => {
        const fuseFd = openFuse();
        opened.add(() => closeSync(fuseFd));
        const number = await mountFuse(target, fuseFd);
        await startHolder(target, [fuseFd, tableFd], restartSeconds);
        return number;
      });
      if (!(await servedWithin(target, PATIENCE_MS))) {
        throw new UserError(`The daemon did not take the device of "${target.volume}".`, 'See its log.');
      }
      const device = await setUpLoopDevice(fusePathOf(target, connection), info, tableFd);
      await unmountFuse(target, { force: false });
      return device;
    });
  },

  /** The holder joins a new daemon by itself. */
  async reconnect(target: Target, device: string): Promise<number> {
    await checkDaemonOffersFuse(target);
    const served = await servedWithin(target, HANDOVER_MS);
    if (served) return served.sizeBytes;
    throw new UserError(
      `${device} cannot be reconnected: volume "${target.volume}" has been replaced or changed since it was ` +
        'attached, or the device was left without a daemon for too long.',
      `Stop the database, run \`thermocline detach ${target.volume}\`, and attach again.`,
    );
  },

  async isCutOff(target: Target): Promise<boolean> {
    return !(await servedWithin(target, HANDOVER_MS));
  },

  async survivesRestart({ stateDir, volume }: Target): Promise<boolean> {
    const served = await servedDevices(stateDir, PATIENCE_MS);
    return served === undefined || served.some((device) => device.volume === volume && device.isHeld);
  },

  /** Through a mount of its own of the kernel's control filesystem, which a container lacks. */
  abort(target: Target): Promise<void> {
    return withCleanup(async (cleanup) => {
      const connection = findLoopDevice(target)?.connection;
      if (connection === undefined) return;
      const folder = mkdtempSync(`${fuseFolderOf(target)}.control-`);
      cleanup.add(() => rmdirSync(folder));
      await runTool('mount', ['--no-mtab', '--types=fusectl', 'fusectl', folder], DEVICE_REMEDY);
      cleanup.add(() => runTool('umount', ['--lazy', folder], `Unmount ${folder}.`));
      const control = join(folder, connection, 'abort');
      if (existsSync(control)) writeFileSync(control, '1');
    });
  },

  disconnect: removeLoopDevice,
};
