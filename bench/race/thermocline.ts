import { join } from 'node:path';
import { copyPath } from '../../src/mapping/copy-file.js';
import { US } from '../harness/benchmark.js';
import { startChild } from '../harness/child.js';
import { BenchDaemon } from '../harness/daemon.js';
import { nbdUri } from '../harness/fio.js';
import { uncache } from '../harness/images.js';
import { EXPORT } from '../harness/peers.js';
import { tethered } from '../harness/tethered.js';
import type { CacheState, Contender, Ground, Stack } from './contender.js';
import { Guest } from './guest.js';

/** QEMU keeps only 16 requests in flight on each. Together they take as many as a peer can be sent. */
const CONNECTIONS = 8;

async function stateOf(daemon: BenchDaemon): Promise<CacheState> {
  const status = await daemon.status();
  return {
    hits: status.read_hits,
    misses: status.read_misses,
    dirtyBytes: status.dirty_blocks * status.block_bytes,
    compressionRatio: status.compression_ratio ?? undefined,
  };
}

/**
 * Linux charges a process for each whole folio that it dirties, though only the changed blocks are written. The file is
 * made with one large write, so each commit would count as up to a megabyte. Small writes bring it back page by page.
 */
function uncacheCommitFile({ stateDir }: BenchDaemon): Promise<void> {
  return uncache(copyPath(join(stateDir, 'mapping.sqlite')));
}

/** Without the agent or a profile of the disk. It runs on the host, and each request crosses a guest to reach it. */
function thermoclineWith(name: string, compression: string): Contender {
  return {
    name,
    async start({ session, image, disk, cacheBytes, mode }: Ground): Promise<Stack> {
      // The default, spelled out because the database gets that much less.
      const ramBytes = Math.min(cacheBytes / 8, 2 ** 28);
      const volumes = { [EXPORT]: nbdUri(disk.socket, EXPORT) };
      const daemon = new BenchDaemon(session, { cacheBytes, ramBytes, volumes, cache: { mode, compression } });
      await daemon.init();
      const { pid } = await startChild(session.cleanup, tethered(daemon.command('serve')), daemon.socket);
      await uncacheCommitFile(daemon);
      const drives = Array.from({ length: CONNECTIONS }, () => ({ socket: daemon.socket, writeCache: true }));
      const guest = await Guest.start(session, image, drives);
      return {
        guest,
        devices: '/dev/vd?',
        ssdWriter: pid,
        ramBytes,
        state: () => stateOf(daemon),
        startDrain: () => daemon.drain(EXPORT),
      };
    },
  };
}

export const thermocline = thermoclineWith(US, 'auto');
export const plainThermocline = thermoclineWith(`${US}, compression off`, 'off');
