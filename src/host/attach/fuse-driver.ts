import { spawn } from 'node:child_process';
import {
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { UserError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { native, nativeProblem } from '../../base/system/native.js';
import { KIB, SECTOR_BYTES } from '../../base/units.js';
import { mountTable } from '../../devices/local/mount-table.js';
import { readAttribute, statOrNothing } from '../../devices/local/sysfs.js';
import { type ExportInfo, negotiate } from '../../devices/nbd/negotiate.js';
import { OPEN_ENDED } from '../../protocols/nbd/protocol.js';
import { type Driver, findDevice } from './driver.js';
import { grow } from './grow.js';
import { labelOf, type Target } from './target.js';
import { runTool, toolPath, waitFor } from './tools.js';

const PATIENCE_MS = 30_000;
const DEVICE_REMEDY =
  'Load the fuse and loop modules. A container needs /dev/fuse, the loop devices and CAP_SYS_ADMIN.';

/** Outside `state_dir`, so that copying or removing that folder never walks into the volume. */
function pathsOf(target: Target): { folder: string; file: string; log: string; daemonNote: string } {
  const label = labelOf(target);
  const folder = join('/run', label);
  return { folder, file: join(folder, label), log: `${folder}.log`, daemonNote: `${folder}.daemon` };
}

/** Each daemon makes its socket anew. */
function daemonIdOf({ socketPath }: Target): string {
  return String(statOrNothing(socketPath)?.mtimeNs);
}

function isMounted(folder: string): boolean {
  return mountTable().some(({ mountPoint }) => mountPoint === folder);
}

async function startNbdfuse(target: Target, exportName: string): Promise<void> {
  const { folder, file, log, daemonNote } = pathsOf(target);
  const uri = `nbd+unix:///${encodeURIComponent(exportName)}?socket=${encodeURIComponent(target.socketPath)}`;
  const program = toolPath('nbdfuse');
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  writeFileSync(daemonNote, daemonIdOf(target));
  // The child inherits this, and it is as much a part of the write-back path as the daemon.
  native?.setIoFlusher();
  const output = openSync(log, 'w', 0o600);
  const child = spawn(program, [file, uri], { cwd: '/', detached: true, stdio: ['ignore', output, output] });
  closeSync(output);
  child.unref();
  let failure: string | undefined;
  child.on('error', (error) => (failure = error.message));
  child.on('exit', () => (failure = existsSync(log) ? readFileSync(log, 'utf8').trim() : ''));
  const isReady = (): boolean => isMounted(folder);
  await waitFor(() => failure !== undefined || isReady(), PATIENCE_MS);
  if (failure === undefined && isReady()) return;
  child.kill('SIGKILL');
  throw new UserError(`nbdfuse did not start: ${failure ?? 'it hangs'}`, DEVICE_REMEDY);
}

async function isReadable(device: string): Promise<boolean> {
  const handle = await open(device, constants.O_RDONLY | constants.O_DIRECT);
  const block = ioBuffers.take(4 * KIB);
  try {
    await handle.read(block, 0, block.length, 0);
    return true;
  } catch {
    return false;
  } finally {
    ioBuffers.give(block);
    await handle.close();
  }
}

async function describe({ socketPath }: Target, exportName: string): Promise<ExportInfo> {
  const { wire, info } = await negotiate({ endpoint: { path: socketPath }, exportName }, PATIENCE_MS);
  wire.socket.destroy();
  return info;
}

export function growLoopDevice(device: string, sizeBytes: number): void {
  if (!native) throw new Error(`${nativeProblem}.`);
  if (readAttribute(`/sys/block/${basename(device)}/loop/sizelimit`) === '0')
    throw new Error('an earlier release attached it with a fixed size.');
  const fd = openSync(device, 'r');
  try {
    native.setLoopLimit(fd, sizeBytes);
  } finally {
    closeSync(fd);
  }
}

/** nbdfuse shows the export as a file, and a loop device shows that file as a disk. Flushes pass through both. */
export const fuseDriver: Driver = {
  find(target: Target): string | undefined {
    const label = labelOf(target);
    return findDevice('loop/backing_file', (path) => basename(path).replace(' (deleted)', '') === label);
  },

  async connect(target: Target): Promise<string> {
    const info = await describe(target, target.volume);
    // nbdfuse's file never changes its size, so it is made vast and the loop device shows only its start.
    const openEnded = target.volume + OPEN_ENDED;
    const canGrow = await describe(target, openEnded).then(Boolean, () => false);
    await startNbdfuse(target, canGrow ? openEnded : target.volume);
    const sectorBytes = Math.max(SECTOR_BYTES, info.smallestBlockBytes);
    const flags = ['--find', '--show', '--direct-io=on', '--partscan', `--sector-size=${sectorBytes}`];
    return runTool(
      'losetup',
      [...flags, ...(canGrow ? [`--sizelimit=${info.sizeBytes}`] : []), pathsOf(target).file],
      DEVICE_REMEDY,
    );
  },

  async reconnect(target: Target, device: string): Promise<void> {
    if (await isReadable(device)) return grow(device, (await describe(target, target.volume)).sizeBytes);
    throw new UserError(
      `${device} is left from an earlier daemon, and nbdfuse cannot reconnect.`,
      `Stop the database, run \`thermocline detach ${target.volume}\`, and attach again.`,
    );
  },

  async isCutOff(target: Target): Promise<boolean> {
    const attachedTo = readAttribute(pathsOf(target).daemonNote);
    return attachedTo !== undefined && existsSync(target.socketPath) && attachedTo !== daemonIdOf(target);
  },

  async disconnect(target: Target): Promise<void> {
    const device = this.find(target);
    if (device) {
      await runTool('losetup', ['--detach', device], 'Run `thermocline detach` again.');
      // The kernel frees a loop device only at its last close.
      if (!(await waitFor(() => !this.find(target), PATIENCE_MS))) {
        throw new UserError(`${device} is still open.`, 'Stop what uses it, and run `thermocline detach` again.');
      }
    }
    const { folder, log, daemonNote } = pathsOf(target);
    // Lazily, because the loop device lets go of the file a moment after it is gone. nbdfuse then exits.
    if (isMounted(folder)) await runTool('umount', ['--lazy', '--no-canonicalize', folder], `Unmount ${folder}.`);
    if (existsSync(folder)) rmdirSync(folder);
    for (const path of [log, daemonNote]) rmSync(path, { force: true });
  },
};
