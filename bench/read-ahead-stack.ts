import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { formatSize, MIB } from '../src/base/units.js';
import { DEFAULT_SSD_POLICY } from '../src/policies/registry.js';
import { mountImage, mountVolume } from '../test/support/mount.js';
import { runTool } from '../test/support/run.js';
import { startAgent } from './databases.js';
import { type Session, within } from './harness/benchmark.js';
import { cpuSeconds } from './harness/child.js';
import { startDaemon } from './harness/daemon.js';
import { sparseImage } from './harness/images.js';
import { type DiskName, EXPORT, startModelledHdd } from './harness/peers.js';

const VOLUME_BYTES = 4096 * MIB;

interface Running {
  /** How the agent connects: keys of `[[database]]`. */
  readonly agentKeys: object;
  stop(): Promise<void>;
  kill(): Promise<void>;
}

/** `capped`: with the memory limit under which it is measured. */
type Start<Server> = (dataFolder: string, capped: boolean) => Promise<Server & Running>;

export interface StackOptions<Server> {
  readonly image: string;
  readonly start: Start<Server>;
  readonly disk: DiskName;
  readonly cacheBytes: number;
  readonly ramBytes: number;
  readonly policy?: string;
  readonly readAhead: boolean;
  readonly withAgent: boolean;
  /** Leaves the disk without delays, to show what the rest of the stack takes. */
  readonly isInstant?: boolean;
}

export interface Cost {
  readonly seconds: number;
  readonly diskSeconds: number;
  readonly reads: number;
  /** The daemon's. */
  readonly cpuSeconds: number;
}

/** A database on a filesystem on the daemon on a modelled disk, which delays only what is measured. */
export interface Stack<Server> {
  readonly server: Server;
  measure(work: () => Promise<unknown>): Promise<Cost>;
  drain(): Promise<void>;
}

/** Makes the image of a volume, with a database that `load` has filled in its folder `db`. */
export async function loadImage<Server>(
  outer: Session,
  start: Start<Server>,
  load: (server: Server) => Promise<unknown>,
): Promise<string> {
  outer.progress('loading the data');
  const image = await sparseImage(join(mkdtempSync(join(outer.folder, 'template-')), 'data.img'), VOLUME_BYTES);
  await within(outer, async ({ folder, cleanup }) => {
    const mount = await mountImage(image, join(folder, 'template'), { format: 'ext4' });
    cleanup.add(mount.release);
    const server = await start(join(mount.folder, 'db'), false);
    cleanup.add(server.stop);
    await load(server);
  });
  return image;
}

/** Runs `work` on a fresh copy of the image, with a cold cache. */
export function onStack<Server>(
  outer: Session,
  options: StackOptions<Server>,
  work: (stack: Stack<Server>) => Promise<Cost>,
): Promise<Cost> {
  return within(outer, async (session) => {
    const { cleanup, folder } = session;
    const image = join(folder, 'data.img');
    await runTool('cp', ['--sparse=auto', options.image, image]);
    await runTool('sync', [image]);
    const disk = await startModelledHdd(session, image, options.disk);
    const daemon = await startDaemon(session, {
      cacheBytes: options.cacheBytes,
      ramBytes: options.ramBytes,
      volumes: { [EXPORT]: disk.uri },
      // Uncompressed, the cache holds what its size says.
      cache: { read_ahead: options.readAhead, compression: 'off', policy: options.policy ?? DEFAULT_SSD_POLICY },
      // The daemon would otherwise measure the disk while it has no delays.
      volume: { profile: options.disk === 'cloud' ? 'ebs-gp3' : 'hdd' },
    });
    const mount = await mountVolume(daemon.socket, EXPORT, join(folder, 'mount'));
    cleanup.add(mount.release);
    const server = await options.start(join(mount.folder, 'db'), true);
    cleanup.add(server.kill);
    if (options.withAgent) await startAgent(cleanup, daemon, mount.folder, server.agentKeys);

    async function measure(measured: () => Promise<unknown>): Promise<Cost> {
      if (!options.isInstant) disk.setDelays(true);
      const [before] = (await daemon.status()).volumes;
      const [startMs, startCpuSeconds] = [performance.now(), cpuSeconds(daemon.child.pid)];
      await measured();
      const cost = {
        seconds: (performance.now() - startMs) / 1000,
        cpuSeconds: cpuSeconds(daemon.child.pid) - startCpuSeconds,
      };
      const { reads, busyMs } = await disk.usage();
      disk.setDelays(false);
      for (const [source, now] of Object.entries((await daemon.status()).volumes[0].read_ahead)) {
        const earlier = before.read_ahead[source];
        const [fetched, used] = [now.fetched_bytes - earlier.fetched_bytes, now.used_bytes - earlier.used_bytes];
        if (fetched > 0) session.progress(`  ${source}: ${formatSize(fetched)} read ahead, ${formatSize(used)} used`);
      }
      return { ...cost, reads, diskSeconds: busyMs / 1000 };
    }
    return work({ server, measure, drain: () => daemon.drain(EXPORT) });
  });
}
