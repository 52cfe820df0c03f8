import { statfsSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { startDaemon } from '../support/daemon.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { eventually, releaseAfterTest, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';

test('under a live PostgreSQL, a volume and its filesystem grow and the SSD is replaced', async (context) => {
  needs(context, ...MOUNT_NEEDS, ...POSTGRES_NEEDS, 'mkfs.xfs', 'xfs_growfs', 'pg_amcheck');
  const daemon = await startDaemon({ volumes: { data: 320 * MIB } });
  const folder = daemon.path('mnt');
  releaseAfterTest(() => daemon.attempt('detach', 'data'));
  await runTool('mkfs.xfs', ['-q', '-K', (await daemon.run('attach', 'data')).trim()]);
  await daemon.run('attach', 'data', '--mount', folder);
  const server = await startPostgres(`${folder}/db`);
  await server.query('CREATE TABLE ledger (id int PRIMARY KEY, note text)');
  let [committed, isOver] = [0, false];
  const load = (async () => {
    for (; !isOver; committed++)
      await server.query('INSERT INTO ledger VALUES ($1, repeat(md5($2), 50))', [committed, committed]);
  })();
  load.catch(() => {});
  const moreCommits = (goal = committed + 5) => Promise.race([load, eventually('commits', () => committed >= goal)]);

  await moreCommits();
  truncateSync(daemon.volumePath(), 640 * MIB);
  expect(await daemon.run('reload')).toContain('has grown to 640 MiB');
  await runTool('xfs_growfs', [folder]);
  const { blocks, bsize } = statfsSync(folder);
  expect(blocks * bsize).toBeGreaterThan(500 * MIB);
  // XFS puts each new folder in the next allocation group, so some of these lie in the new half.
  await runTool('sh', ['-c', `cd ${folder} && for n in $(seq 8); do mkdir $n && echo $n >$n/file; done && sync -f .`]);
  await moreCommits();
  daemon.configure({ cache: { path: 'new.img', size: '24MiB' } });
  await daemon.run('reload');
  await moreCommits();
  isOver = true;
  await load;

  expect(await server.query('SELECT count(*)::int AS rows FROM ledger')).toEqual([{ rows: committed }]);
  await server.tool('pg_amcheck', ['--install-missing', '--heapallindexed', '--table=ledger']);
  await server.stop();
  await daemon.run('detach', 'data');
  await daemon.run('drain');
  await runTool('xfs_repair', ['-n', '-f', daemon.volumePath()]);
}, 300_000);
