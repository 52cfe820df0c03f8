import { mkdirSync, readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { fuseDriver } from '../../src/host/attach/fuse-driver.js';
import { startDaemon } from '../support/daemon.js';
import { MOUNT_NEEDS, mountVolume } from '../support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { eventually, releaseAfterTest, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';

/** scripts/kill-proof raises it. */
const KILLS = Number(process.env.KILL_PROOF ?? 3);
const LIMIT_MS = 120_000 + KILLS * 20_000;
const CHECKERS = { ext4: ['e2fsck', '-fn'], xfs: ['xfs_repair', '-n', '-f'] };

async function mounted(format) {
  const daemon = await startDaemon({ volumes: { data: 512 * MIB } });
  const mount = await mountVolume(daemon.socket, 'data', daemon.path('mnt'), { format, restartSeconds: 120 });
  /** For a test that fails with the daemon down. Call it after starting whatever could then hang. */
  const abortAfterTest = () =>
    releaseAfterTest(() => fuseDriver.abort({ stateDir: daemon.stateDir, socketPath: daemon.socket, volume: 'data' }));
  return { daemon, mount, abortAfterTest };
}

/** Kills the daemon at random moments of a load. Returns how many requests its successors found unanswered. */
async function killRepeatedly(daemon, device, load) {
  const writes = () =>
    Number(
      readFileSync(`/sys/block/${basename(device)}/stat`, 'utf8')
        .trim()
        .split(/\s+/)[4],
    );
  const moreWrites = (goal = writes() + 100) => Promise.race([load, eventually('writes', () => writes() >= goal)]);
  let resumed = 0;
  for (let kill = 0; kill < KILLS; kill++) {
    await moreWrites();
    await sleep(Math.random() * 300);
    await daemon.kill();
    await daemon.start();
    resumed += Number((await eventually('the handover', () => /"resumed_requests":(\d+)/.exec(daemon.log)))[1]);
  }
  await moreWrites();
  if (process.env.KILL_PROOF) console.log(`${KILLS} kills left ${resumed} requests unanswered`);
  return resumed;
}

async function checkBareVolume(daemon, mount, format) {
  await mount.release();
  await daemon.run('drain');
  const [tool, ...flags] = CHECKERS[format];
  await runTool(tool, [...flags, daemon.volumePath()]);
}

test.for(['ext4', 'xfs'])(
  'fio verifies every write on %s while the daemon is killed again and again',
  { timeout: LIMIT_MS },
  async (format, context) => {
    needs(context, ...MOUNT_NEEDS, 'fio', `mkfs.${format}`, CHECKERS[format][0]);
    const { daemon, mount, abortAfterTest } = await mounted(format);
    abortAfterTest();
    mkdirSync(`${mount.folder}/fio`);
    // A checksum would pass an earlier write too, so the pattern names its pass and offset. Only `large` is random data.
    const pass = (number) => [
      ...[`--directory=${mount.folder}/fio`, '--verify_fatal=1', '--verify_state_save=0', `--randseed=${number}`],
      ...['--size=12M', '--rw=randwrite'],
      ...['--name=large', '--bs=512k', '--direct=1', '--ioengine=libaio', '--iodepth=4', '--verify=crc32c'],
      ...['--name=global', '--verify=pattern', `--verify_pattern="pass ${number}"%o`],
      ...['--name=small', '--bs=8k', '--direct=1', '--ioengine=libaio', '--iodepth=32', '--fsync=128'],
      ...['--name=buffered', '--bs=16k', '--fsync=64', '--end_fsync=1'],
    ];
    let [passes, isOver] = [1, false];
    const load = (async () => {
      while (!isOver) await runTool('fio', pass(++passes));
    })();
    const resumed = await killRepeatedly(daemon, mount.device, load).finally(() => (isOver = true));
    await load;
    await runTool('fio', ['--verify_only', ...pass(passes)]);
    await expect(runTool('fio', ['--verify_only', ...pass(passes - 1)])).rejects.toThrow(/bad pattern|verify failed/);
    if (process.env.KILL_PROOF) expect(resumed).toBeGreaterThan(0);
    await checkBareVolume(daemon, mount, format);
  },
);

test('PostgreSQL only pauses when the daemon is killed, and keeps every commit', {
  timeout: LIMIT_MS,
}, async (context) => {
  needs(context, ...MOUNT_NEEDS, ...POSTGRES_NEEDS, 'pg_amcheck', 'pg_checksums', 'e2fsck');
  const { daemon, mount, abortAfterTest } = await mounted('ext4');
  const options = { settings: { shared_buffers: '8MB', max_wal_size: '64MB' }, memoryBytes: 96 * MIB };
  const server = await startPostgres(`${mount.folder}/db`, options);
  abortAfterTest();
  await server.tool('pgbench', ['--initialize', '--quiet', `--scale=${process.env.KILL_PROOF ? 8 : 2}`]);
  await server.query('CREATE TABLE ledger (id int PRIMARY KEY)');

  let [inserts, transfers, isOver] = [0, 0, false];
  // It keeps one connection throughout, so a crash of the server cannot go unnoticed.
  const keepLedger = async () => {
    const client = new pg.Client(server.connection).on('error', () => {});
    await client.connect();
    for (; !isOver; inserts++) await client.query(`INSERT INTO ledger VALUES (${inserts})`);
    await client.end();
  };
  const transfer = async () => {
    for (; !isOver; transfers += 400) await server.tool('pgbench', ['--no-vacuum', '--client=4', '--transactions=100']);
  };
  const load = Promise.all([keepLedger(), transfer()]);
  await killRepeatedly(daemon, mount.device, load).finally(() => (isOver = true));
  await load;

  // Mounting again drops the page cache, so that what is checked comes from the volume.
  await server.stop();
  await mount.release();
  const again = await mountVolume(daemon.socket, 'data', mount.folder);
  await runTool('pg_checksums', ['--check', server.dataFolder]);
  const restarted = await startPostgres(server.dataFolder);
  const [totals] = await restarted.query(`SELECT
    (SELECT count(*)::int FROM ledger) AS inserts, (SELECT count(*)::int FROM pgbench_history) AS transfers,
    (SELECT sum(delta) FROM pgbench_history) AS moved, (SELECT sum(abalance) FROM pgbench_accounts) AS accounts`);
  expect(totals).toMatchObject({ inserts, transfers, accounts: totals.moved });
  await restarted.tool('pg_amcheck', ['--install-missing', '--heapallindexed']);
  await restarted.stop();
  if (process.env.KILL_PROOF) console.log(`all ${inserts + transfers} commits are there`);
  await checkBareVolume(daemon, again, 'ext4');
});
