import { once } from 'node:events';
import { mkdirSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { packagePath } from '../src/base/files/package-path.js';
import { formatSize, KIB, MIB } from '../src/base/units.js';
import type { VerifyReport } from '../src/daemon/pages/verification.js';
import { DEFAULT_HDD } from '../src/devices/model/disk-model.js';
import { ControlClient } from '../src/protocols/control/client.js';
import { MOUNT_NEEDS, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { type Database, loadTemplate, postgres, startAgent } from './databases.js';
import { type Benchmark, inTurns, median, type Row, type Session, within } from './harness/benchmark.js';
import { startChild } from './harness/child.js';
import { type BenchDaemon, startDaemon } from './harness/daemon.js';
import { sparseImage } from './harness/images.js';
import { EXPORT, startModelledHdd } from './harness/peers.js';

const NEEDS = [...POSTGRES_NEEDS, ...MOUNT_NEEDS];
const PAGE_BYTES = 8 * KIB;
const LINK_BYTES_PER_MS = 20e3;

interface Served {
  readonly daemon: BenchDaemon;
  readonly control: ControlClient;
  readonly database: Database;
  readonly size: string;
  setDelays(on: boolean): void;
}

/** pgbench's tables behind the daemon, a quarter cached, with the server and the agent running. */
async function servePostgres(session: Session): Promise<Served> {
  const { folder, cleanup } = session;
  session.progress('loading the data');
  const image = await sparseImage(join(folder, 'data.img'), 4096 * MIB);
  const dataBytes = await loadTemplate(session, postgres, image);
  const { uri, setDelays } = await startModelledHdd(session, image);
  const sizes = { cacheBytes: Math.round(dataBytes / 4 / MIB) * MIB, ramBytes: 4 * MIB };
  const daemon = await startDaemon(session, { ...sizes, volumes: { [EXPORT]: uri }, volume: { profile: 'hdd' } });
  const mount = await mountVolume(daemon.socket, EXPORT, join(folder, 'mount'));
  cleanup.add(mount.release);
  const database = await postgres(session, join(mount.folder, 'db'), true);
  cleanup.add(database.kill);
  await startAgent(cleanup, daemon, mount.folder, database.agentKeys);
  cleanup.add(() => setDelays(false));
  return { daemon, control: new ControlClient(daemon.stateDir), database, size: formatSize(dataBytes), setDelays };
}

async function idleRate({ control }: Served): Promise<number> {
  const startMs = performance.now();
  const { good_pages, empty_pages } = await control.call<VerifyReport>('POST', '/v1/verify', {});
  return ((good_pages + empty_pages) * PAGE_BYTES) / (performance.now() - startMs) / 1000;
}

async function whileVerifying({ control }: Served, work: () => Promise<number>): Promise<number> {
  const stop = new AbortController();
  const { signal } = stop;
  const verifying = (async (): Promise<never> => {
    for (;;) await control.call('POST', '/v1/verify', {}, { signal });
  })();
  return Promise.race([work(), verifying]).finally(() => stop.abort());
}

export const verify: Benchmark = {
  name: 'verify',
  summary: "verify on a modelled HDD: its rate when idle, and what it costs PostgreSQL's pgbench",
  needs: NEEDS,
  rounds: 5,
  seconds: 15,
  async run(session: Session): Promise<Row[]> {
    const served = await servePostgres(session);
    served.setDelays(true);
    const idle = await inTurns(session, 'idle', { verify: () => idleRate(served) });
    const pgbench = (): Promise<number> => served.database.run(Math.ceil(session.seconds));
    served.setDelays(false);
    await pgbench();
    served.setDelays(true);
    await pgbench();
    return [
      {
        measure: `verify of ${served.size} on an idle modelled HDD`,
        unit: 'MB/s',
        samples: { ...idle, sequential: [DEFAULT_HDD.bytesPerMs / 1000] },
        comparisons: [{ of: 'verify', to: 'sequential', atLeast: 0.8 }],
      },
      {
        measure: 'pgbench, write-back, a quarter cached',
        unit: 'transactions/s',
        samples: await inTurns(session, 'busy', { alone: pgbench, verifying: () => whileVerifying(served, pgbench) }),
        comparisons: [{ of: 'verifying', to: 'alone', atLeast: 0.95 }],
      },
    ];
  },
};

async function* throttled(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let dueMs = performance.now();
  for await (const chunk of chunks) {
    // A late timer is made up for, but an idle link saves nothing up.
    dueMs = Math.max(dueMs, performance.now() - 2) + chunk.length / LINK_BYTES_PER_MS;
    if (dueMs > performance.now() + 1) await sleep(dueMs - performance.now());
    yield chunk;
  }
}

/** Forwards the control socket, as ssh would over a slow link. Returns the folder of the new one. */
async function forwardSlowly({ folder, cleanup }: Session, stateDir: string): Promise<string> {
  const remote = join(folder, 'remote');
  mkdirSync(remote);
  const server = createServer((near) => {
    const far = connect(join(stateDir, 'control.sock'));
    near.on('close', () => far.destroy()).pipe(far);
    pipeline(far, throttled, near).catch(() => {});
  });
  await once(server.listen(join(remote, 'control.sock')), 'listening');
  cleanup.add(() => server.close());
  return remote;
}

/** The daemon's host is the first processor, and the command's the second. */
async function comparePlaces(session: Session, measure: string, stateDir: string): Promise<Row> {
  const command = [process.execPath, packagePath('dist/cli.js'), 'scan', 'dead-rows', '--state-dir', stateDir];
  const timed = (flags: string[]) => async (): Promise<number> => {
    const startMs = performance.now();
    await runTool('taskset', ['--cpu-list', '1', ...command, ...flags]);
    return (performance.now() - startMs) / 1000;
  };
  const samples = await inTurns(session, measure, {
    daemon: timed(['--place=daemon']),
    command: timed(['--place=command']),
    measured: timed([]),
  });
  const better = median(samples.daemon) < median(samples.command) ? 'daemon' : 'command';
  return { measure, unit: 's', samples, comparisons: [{ of: 'measured', to: better, atMost: 1.25 }] };
}

export const placement: Benchmark = {
  name: 'placement',
  summary: "scan with a user's filter: fixed beside the daemon, fixed in the command, and placed by measurement",
  needs: [...NEEDS, 'taskset'],
  rounds: 1,
  seconds: 0,
  async run(session: Session): Promise<Row[]> {
    const { daemon, control, size } = await servePostgres(session);
    const source = readFileSync(packagePath('deploy/filters/dead-rows.js'), 'utf8');
    await control.call('PUT', '/v1/filters', { name: 'dead-rows', source });
    await runTool('taskset', ['--all-tasks', '--pid', '--cpu-list', '0', String(daemon.child.pid)]);
    const remote = await forwardSlowly(session, daemon.stateDir);
    return [
      await comparePlaces(session, `${size} over a link of ${LINK_BYTES_PER_MS / 1000} MB/s`, remote),
      await within(session, async (inner) => {
        await startChild(inner.cleanup, ['taskset', '--cpu-list', '0', 'sh', '-c', 'while :; do :; done']);
        return comparePlaces(inner, `${size} with the daemon's processor busy`, daemon.stateDir);
      }),
    ];
  },
};
