import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { DiskUsage } from '../../src/devices/model/modelled-disk.js';
import { eventually } from '../../test/support/run.js';
import type { Session } from './benchmark.js';
import { type Child, startChild } from './child.js';
import { nbdUri } from './fio.js';
import { tethered } from './tethered.js';

type Workspace = Pick<Session, 'folder' | 'cleanup'>;

export interface Server {
  readonly socket: string;
  readonly uri: string;
  readonly child: Child;
}

/** Every peer serves this export, as the daemon does. */
export const EXPORT = 'data';

function serverAt(socket: string, child: Child): Server {
  return { socket, uri: nbdUri(socket, EXPORT), child };
}

/** qemu-nbd with O_DIRECT. Several may share an image, as they take turns. */
export async function startQemuNbd({ folder, cleanup }: Workspace, image: string, aio: string): Promise<Server> {
  const [socket, ready] = [join(folder, `qemu-${aio}.sock`), join(folder, `qemu-${aio}.pid`)];
  const options = `driver=raw,file.driver=file,file.locking=off,file.filename=${image.replaceAll(',', ',,')}`;
  const flags = ['--cache=none', `--aio=${aio}`, '--persistent', '--shared=16', `--export-name=${EXPORT}`];
  const child = await startChild(
    cleanup,
    ['qemu-nbd', ...flags, '-k', socket, `--pid-file=${ready}`, '--image-opts', options],
    ready,
  );
  return serverAt(socket, child);
}

/** nbdkit's cache filter, which serves hits from the page cache. */
export async function startNbdkitCache({ folder, cleanup }: Workspace, image: string): Promise<Server> {
  const [socket, ready] = [join(folder, 'nbdkit.sock'), join(folder, 'nbdkit.pid')];
  const plugin = ['--filter=cache', 'file', image, 'cache-on-read=true'];
  const child = await startChild(
    cleanup,
    ['nbdkit', '--exit-with-parent', '-U', socket, '-P', ready, ...plugin],
    ready,
  );
  return serverAt(socket, child);
}

/** The hastened HDD takes a tenth of the time that it counts. The endless volume can be read far past its image. */
export type DiskName = 'hdd' | 'hastened-hdd' | 'cloud' | 'endless-cloud';

export interface ModelledHdd extends Server {
  /** It starts without delays, which makes setting up and tearing down quick. */
  setDelays(on: boolean): void;
  /** What it has served while it had them, by its own clock. */
  usage(): Promise<DiskUsage>;
}

/** An image behind the modelled HDD or cloud volume, in a process of its own. */
export async function startModelledHdd(
  { folder, cleanup }: Workspace,
  image: string,
  kind: DiskName = 'hdd',
  pace?: { readonly speed: number; readonly queueDepth: number },
): Promise<ModelledHdd> {
  const socket = join(folder, 'hdd.sock');
  const [register, script] = ['register.js', 'hdd-server.ts'].map((name) => new URL(name, import.meta.url));
  const paceArguments = pace ? [String(pace.speed), String(pace.queueDepth)] : [];
  const command = [process.execPath, `--import=${register}`, fileURLToPath(script), image, socket, EXPORT, kind];
  const child = await startChild(cleanup, tethered([...command, ...paceArguments]), socket);
  return {
    ...serverAt(socket, child),
    setDelays: (on) => child.signal(on ? 'SIGUSR2' : 'SIGHUP'),
    usage(): Promise<DiskUsage> {
      child.expectRunning();
      rmSync(`${socket}.json`, { force: true });
      child.signal('SIGWINCH');
      return eventually("the disk's counts", () => JSON.parse(readFileSync(`${socket}.json`, 'utf8')));
    },
  };
}
