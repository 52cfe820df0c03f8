import { MIB } from '../../../src/base/units.js';
import { startDaemon } from '../../support/daemon.js';
import { eventually, runTool } from '../../support/run.js';

export function metricsUrl(daemon) {
  return eventually('the address in the log', () => /http:\/\/127\.0\.0\.1:\d+/.exec(daemon.log)?.[0]);
}

/** A daemon with the volumes "data" and "wal", and its metrics on a free port. */
export async function startMeteredDaemon() {
  const daemon = await startDaemon({
    config: { metrics: { listen: '127.0.0.1:0' } },
    volumes: { data: 64 * MIB, wal: 16 * MIB },
  });
  return { daemon, url: await metricsUrl(daemon) };
}

/** Runs qemu-io's commands. It adds one flush when it closes. */
export function qemuIo(uri: string, commands: string[]) {
  return runTool('qemu-io', ['-f', 'raw', '-t', 'writeback', ...commands.flatMap((command) => ['-c', command]), uri]);
}
