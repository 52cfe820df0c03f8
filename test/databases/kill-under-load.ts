import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { ControlClient } from '../../src/protocols/control/client.js';
import { startDaemon, thermocline } from '../support/daemon.js';
import { mountImage, mountVolume } from '../support/mount.js';
import { eventually, runTool } from '../support/run.js';

const CACHE_BYTES = 16 * MIB;
const VOLUME_BYTES = 512 * MIB;
const KILLS = 2;
const LEDGER_CLIENTS = 2;

/** Commits the numbers that `next` gives, each in its own transaction, until the server fails. */
async function keepLedger(database, server, next: () => number, committed: number[]) {
  const client = await database.connect(server);
  try {
    for (;;) {
      const id = next();
      await client.query(`INSERT INTO ledger VALUES (${id})`);
      committed.push(id);
    }
  } catch {
    await client.end().catch(() => {});
  }
}

/**
 * Runs a database on ext4 on a cached volume, and kills the daemon under it. The mount then fails, so all that the
 * kernel had not flushed is lost too. At the end the cache is drained and deleted, and the bare file must do. So
 * must a copy of that file, made under load and under `freeze`.
 */
export async function killUnderLoad(database) {
  const daemon = await startDaemon({ config: { cache: { size: CACHE_BYTES } }, volumes: { data: VOLUME_BYTES } });
  const [mountPoint, dataFolder] = [daemon.path('mnt'), daemon.path('mnt/db')];
  const liveStatus = () => new ControlClient(daemon.stateDir).call('GET', '/v1/status');
  const committed: number[] = [];
  let lastId = 0;
  const snapshot = { path: daemon.path('snapshot.img'), committed: [] as number[] };

  async function takeSnapshot() {
    await eventually('commits', () => committed.length > 100);
    snapshot.committed = [...committed];
    const copy = ['cp', '--sparse=always', daemon.volumePath(), snapshot.path];
    const frozen = await thermocline(['freeze', 'data', '-c', daemon.configPath, '--timeout', '5min', '--', ...copy]);
    expect(frozen.code, frozen.stderr).toBe(0);
  }

  async function expectIntact(server, wanted = committed) {
    const found = new Set((await server.query('SELECT id FROM ledger')).map(({ id }) => id));
    expect(wanted.filter((id) => !found.has(id))).toEqual([]);
    await database.check(server, { hasEveryCommit: wanted === committed });
  }

  let mount = await mountVolume(daemon.socket, 'data', mountPoint, { format: 'ext4' });
  let server = await database.start(dataFolder);
  await server.query('CREATE TABLE ledger (id int PRIMARY KEY)');
  expect(await database.fill(server)).toBeGreaterThan(3 * CACHE_BYTES);

  for (let kill = 0; kill < KILLS; kill++) {
    const load = Promise.all([
      database.load(server),
      ...Array.from({ length: LEDGER_CLIENTS }, () => keepLedger(database, server, () => ++lastId, committed)),
    ]);
    if (kill === 0) await takeSnapshot();
    const [before, committedBefore] = [await liveStatus(), committed.length];
    await eventually('the load to turn the cache over', async () => {
      const now = await liveStatus();
      const turnedOver = now.ssd_written_bytes - before.ssd_written_bytes > CACHE_BYTES;
      return turnedOver && now.read_misses > before.read_misses && committed.length > committedBefore + 100;
    });
    await daemon.kill();
    await server.kill();
    await load;
    await mount.release();
    expect((await daemon.status()).dirty_blocks).toBeGreaterThan(0);

    await daemon.start();
    mount = await mountVolume(daemon.socket, 'data', mountPoint);
    server = await database.start(dataFolder);
    await expectIntact(server);
  }

  await server.stop();
  await mount.release();
  await daemon.run('drain');
  const { alarms, ...status } = await daemon.status();
  expect(status).toMatchObject({ dirty_blocks: 0, checksum_errors: 0 });
  // Other tests may really slow the disk down.
  expect(alarms.filter(({ kind }) => !kind.endsWith('_slow'))).toEqual([]);
  await daemon.kill();
  for (const path of [daemon.path('ssd.img'), daemon.stateDir]) rmSync(path, { recursive: true });

  mount = await mountImage(snapshot.path, mountPoint);
  server = await database.start(dataFolder);
  await expectIntact(server, snapshot.committed);
  await server.stop();
  await mount.release();

  await runTool('e2fsck', ['-fn', daemon.volumePath()]);
  await mountImage(daemon.volumePath(), mountPoint);
  await database.checkFiles(dataFolder);
  await expectIntact(await database.start(dataFolder));
}
