import { existsSync } from 'node:fs';
import { zstdCodec } from '../../base/compression/zstd-codec.js';
import { UserError } from '../../base/errors.js';
import { silentLog } from '../../base/log.js';
import { native, nativeProblem } from '../../base/system/native.js';
import { formatSize } from '../../base/units.js';
import { checkMemory, planMemory, USER_SCAN_BYTES } from '../../config/memory-plan.js';
import type { Config } from '../../config/schema.js';
import { servePages } from '../../daemon/metrics/http-server.js';
import type { Geometry } from '../../mapping/store.js';
import { loadTls } from '../../protocols/nbd/server/tls.js';
import { HOLDER } from '../attach/fuse-driver.js';
import { kernelDriverProblem } from '../attach/kernel-driver.js';
import { toolPath } from '../attach/tools.js';
import { ok, type Verdict, warning } from './finding.js';

export function* checkRoomInMemory(config: Config, geometry: Geometry, isRunning: boolean): Generator<Verdict> {
  const plan = planMemory(config, geometry);
  checkMemory(plan);
  const need = `A full cache needs ${formatSize(plan.neededBytes)}`;
  yield isRunning || plan.neededBytes <= plan.freeBytes
    ? ok(`${need} of the ${formatSize(plan.limitBytes)} here, and each scan up to ${formatSize(USER_SCAN_BYTES)} more.`)
    : warning(`${need}, and ${formatSize(plan.freeBytes)} is free.`, "Lower memory.size, or the database's buffers.");
}

export function* checkAddon(): Generator<Verdict> {
  const { problem } = zstdCodec();
  if (native && problem)
    yield warning(`Nothing will be compressed, as ${problem}.`, "Install the distribution's zstd.");
  if (!native) {
    yield warning(
      `I/O will use worker threads, which are slower, and nothing will be compressed, as ${nativeProblem}.`,
      "It needs a C compiler, make, python3 and Node's headers. `npm run install` in Thermocline's folder shows what is wrong.",
    );
  } else if (native.setIoFlusher()) {
    yield ok('The native addon loads, and can protect the daemon from memory-reclaim deadlock.');
  } else {
    yield warning(
      'Without CAP_SYS_RESOURCE, memory reclaim can deadlock a daemon whose volume is mounted on this machine.',
      'Run the daemon from the systemd unit, or grant its container that capability.',
    );
  }
}

/** Warnings only: a client such as QEMU needs no block device. */
export async function* checkAttaching(): AsyncGenerator<Verdict> {
  if (process.geteuid?.() !== 0) return yield warning('It takes root.', 'Run `doctor` with sudo to check it.');
  const whyFuse = await kernelDriverProblem();
  if (!whyFuse) return yield ok("The kernel's nbd driver is there.");
  if (!native || !existsSync(HOLDER)) {
    return yield warning('It needs the native addon and thermocline-holder.', 'Install Thermocline again.');
  }
  yield ok(`It will use FUSE and a loop device, as ${whyFuse}.`);
  const missing = ['/dev/fuse', '/dev/loop-control'].filter((path) => !existsSync(path));
  if (missing.length > 0) yield warning(`There is no ${missing.join(' or ')}.`, 'Load the fuse and loop modules.');
  try {
    toolPath('losetup');
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    yield warning(error.problem, error.remedy);
  }
}

export async function* checkListeners({ metrics, nbd }: Config, isRunning: boolean): AsyncGenerator<Verdict> {
  if (nbd.tls) {
    loadTls(nbd.tls);
    yield ok('The TLS files are usable.');
  }
  if (!metrics) return;
  const { host, port } = metrics.listen;
  if (!isRunning) await (await servePages(metrics.listen, new Map(), silentLog)).close();
  yield /^(127\.|::1$|localhost$)/.test(host)
    ? ok(`Metrics ${isRunning ? 'are set to' : 'can'} use port ${port}.`)
    : warning(
        `Whoever reaches ${host}, port ${port}, can read the metrics, which name volumes and tables.`,
        'Listen on 127.0.0.1, or restrict the port with a firewall.',
      );
}
