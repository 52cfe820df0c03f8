import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'smol-toml';
import type { Advice } from '../src/advisor/report/report.js';
import { packagePath } from '../src/base/files/package-path.js';
import { Random } from '../src/base/random.js';
import { formatSize, GIB, KIB, MIB } from '../src/base/units.js';
import { MOUNT_NEEDS, mountImage, mountVolume } from '../test/support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../test/support/postgres.js';
import { runTool } from '../test/support/run.js';
import { type Benchmark, inTurns, type Row, type Session, samplesOf, within } from './harness/benchmark.js';
import { startChild } from './harness/child.js';
import { BenchDaemon } from './harness/daemon.js';
import { sparseImage } from './harness/images.js';
import { startModelledVolume, startRecording } from './harness/modelled-volume.js';
import { EXPORT } from './harness/peers.js';

const CLI = packagePath('dist/cli.js');
const SCALE = '--scale=6';
const CLIENTS = 4;

/** Nine in ten transactions look an account up, and the tenth updates one. Low numbers are drawn more often. */
const SCRIPT = `
\\set aid 1 + int((100000 * :scale - 1) * pow(random(0, 999999) / 1000000.0, 2))
\\if random(1, 10) = 1
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;
\\else
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
\\endif
`;

function loadTemplate(outer: Session, image: string): Promise<void> {
  return within(outer, async ({ folder, cleanup }) => {
    const mount = await mountImage(await sparseImage(image, GIB), join(folder, 'template'), { format: 'ext4' });
    cleanup.add(mount.release);
    const server = await startPostgres(join(mount.folder, 'db'), { settings: { fsync: 'off' } });
    cleanup.add(server.stop);
    await server.tool('pgbench', ['--initialize', '--quiet', SCALE]);
  });
}

/** From mounting to unmounting, with the same seeded transactions each time. */
function runDatabase(outer: Session, daemon: BenchDaemon, sections: object): Promise<void> {
  return within(outer, async ({ folder, cleanup, quick }) => {
    const mount = await mountVolume(daemon.socket, EXPORT, join(folder, 'mount'));
    cleanup.add(mount.release);
    const settings = { shared_buffers: '4MB', autovacuum: 'off' };
    const server = await startPostgres(join(mount.folder, 'db'), { settings, memoryBytes: 48 * MIB });
    cleanup.add(server.stop);
    const { user, host } = server.connection;
    const database = [{ data_dir: server.dataFolder, volumes: { [EXPORT]: mount.folder }, user, socket: host }];
    daemon.configure({ ...sections, database });
    const agent = await startChild(cleanup, daemon.command('agent'));
    const script = join(folder, 'script.sql');
    writeFileSync(script, SCRIPT);
    const flags = ['--no-vacuum', '--protocol=prepared', '--random-seed=1', `--client=${CLIENTS}`, SCALE];
    await server.tool('pgbench', [...flags, `--file=${script}`, `--transactions=${quick ? 500 : 6000}`]);
    agent.expectRunning();
  });
}

/** Runs the database through a cold daemon on a modelled disk, drains it, and returns the disk's busy seconds. */
function hddSeconds(outer: Session, template: string, toml: string, tracePath?: string): Promise<number> {
  return within(outer, async (session) => {
    const disk = await startModelledVolume(session, template);

    const daemon = new BenchDaemon(session, {
      cacheBytes: 0,
      ramBytes: 0,
      volumes: { [EXPORT]: disk.uri },
    });
    const sections = parse(toml.replace('/path/to/ssd', daemon.cachePath));
    daemon.configure(sections);
    await (await daemon.init()).start();
    const stopRecording = tracePath ? await startRecording(daemon.stateDir, tracePath) : undefined;
    await runDatabase(session, daemon, sections).finally(daemon.child.expectRunning);
    await stopRecording?.();
    await daemon.drain(EXPORT);
    const { read_hits, read_misses } = await daemon.status();
    session.progress(`${read_hits + read_misses} reads, of which ${read_misses} missed`);
    return disk.busySeconds();
  });
}

export const advice: Benchmark = {
  name: 'advice',
  summary: 'the HDD time that advise predicts for PostgreSQL, against a second run with the advice applied',
  needs: [...POSTGRES_NEEDS, ...MOUNT_NEEDS],
  rounds: 1,
  seconds: 1,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const [template, trace] = [join(session.folder, 'template.img'), join(session.folder, 'postgres.trace')];
    session.progress('loading the data');
    await loadTemplate(session, template);
    session.progress('recording');
    await hddSeconds(session, template, '[cache]\npath = "/path/to/ssd"\nsize = "16MiB"\nmode = "write-back"', trace);
    const { recommended, uncached, toml }: Advice = JSON.parse(
      await runTool(process.execPath, [CLI, 'advise', trace, '--json']),
    );
    session.progress(`the advice:\n${toml}`);
    const samples = await inTurns(session, 'as advised', { measured: () => hddSeconds(session, template, toml) });
    return [
      {
        measure: `PostgreSQL on a modelled HDD, with the advised ${formatSize(recommended.cache_bytes)}`,
        unit: 'HDD seconds',
        samples: { 'no cache': [uncached.hdd_seconds], predicted: [recommended.hdd_seconds], ...samples },
        comparisons: [
          { of: 'predicted', to: 'measured', atLeast: 0.9 },
          { of: 'predicted', to: 'measured', atMost: 1.1 },
        ],
      },
    ];
  },
};

/** Skewed 8 KiB requests over 1.5 GiB, three in ten of them writes. */
function writeTrace(path: string, requests: number): void {
  const random = new Random(1);
  const pages = (1.5 * GIB) / (8 * KIB);
  const line = (): string =>
    `/volume ${random.chance(0.3) ? 'write' : 'read'} ${Math.floor(pages * random.next() ** 3) * 8 * KIB} ${8 * KIB}\n`;
  writeFileSync(path, 'fio version 2 iolog\n/volume add\n');
  for (let done = 0; done < requests; done += 1000) appendFileSync(path, Array.from({ length: 1000 }, line).join(''));
}

async function timeAdvice({ folder }: Session, requests: number): Promise<{ seconds: number; peakMib: number }> {
  const [trace, usage] = [join(folder, 'generated.iolog'), join(folder, 'usage')];
  writeTrace(trace, requests);
  await runTool('time', ['--format=%e %M', `--output=${usage}`, process.execPath, CLI, 'advise', trace, '--json']);
  const [seconds, peakKib] = readFileSync(usage, 'utf8').split(' ').map(Number);
  return { seconds, peakMib: peakKib / KIB };
}

export const adviceSpeed: Benchmark = {
  name: 'advice-speed',
  summary: 'the time and memory that advise takes for a trace, and for one ten times as long',
  needs: ['time'],
  rounds: 1,
  seconds: 1,
  long: true,
  async run(session: Session): Promise<Row[]> {
    const requests = session.quick ? 10_000 : 400_000;
    const [short, long] = [requests, 10 * requests].map((count) => `${count.toLocaleString('en-US')} requests`);
    const results = await inTurns(session, 'advise', {
      [short]: () => timeAdvice(session, requests),
      [long]: () => timeAdvice(session, 10 * requests),
    });
    return [
      {
        measure: 'Time to advise',
        unit: 's',
        samples: samplesOf(results, ({ seconds }) => seconds),
        comparisons: [
          { of: short, atMost: 30 },
          { of: long, to: short, atMost: 12 },
        ],
      },
      { measure: 'Peak memory', unit: 'MiB', samples: samplesOf(results, ({ peakMib }) => peakMib) },
    ];
  },
};
