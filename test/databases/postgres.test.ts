import pg from 'pg';
import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { killUnderLoad } from './kill-under-load.js';

const SETTINGS = { shared_buffers: '8MB', min_wal_size: '32MB', max_wal_size: '64MB' };

test('PostgreSQL keeps every commit when the daemon is killed, and starts from the drained disk', async (context) => {
  needs(context, ...MOUNT_NEEDS, ...POSTGRES_NEEDS, 'pg_amcheck', 'pg_checksums');
  let pgbenchCommits = 0;

  await killUnderLoad({
    // The cap is below the data's size, so that reads reach the volume.
    start: (folder) => startPostgres(folder, { settings: SETTINGS, memoryBytes: 96 * MIB }),

    async connect(server) {
      const client = new pg.Client(server.connection).on('error', () => {});
      await client.connect();
      return client;
    },

    async fill(server) {
      await server.tool('pgbench', ['--initialize', '--quiet', '--scale=6']);
      return Number((await server.query("SELECT pg_database_size('postgres') AS bytes"))[0].bytes);
    },

    async load(server) {
      const report = await server.tool('pgbench', ['--no-vacuum', '--client=4', '--time=300']).catch(String);
      const commits = Number(/transactions actually processed: (\d+)/.exec(report)?.[1]);
      expect(commits, report).toBeGreaterThan(0);
      pgbenchCommits += commits;
    },

    async check(server, { hasEveryCommit }) {
      const [totals] = await server.query(`SELECT
        (SELECT count(*)::int FROM pgbench_history) AS commits, (SELECT sum(delta) FROM pgbench_history) AS moved,
        (SELECT sum(abalance) FROM pgbench_accounts) AS accounts, (SELECT sum(tbalance) FROM pgbench_tellers) AS tellers,
        (SELECT sum(bbalance) FROM pgbench_branches) AS branches`);
      if (hasEveryCommit) expect(totals.commits).toBeGreaterThanOrEqual(pgbenchCommits);
      expect(totals).toMatchObject({ accounts: totals.moved, tellers: totals.moved, branches: totals.moved });
      await server.tool('pg_amcheck', ['--install-missing', '--heapallindexed']);
    },

    async checkFiles(folder) {
      expect(await runTool('pg_checksums', ['--check', folder], { env: { LC_ALL: 'C' } })).toMatch(/Bad checksums: +0/);
    },
  });
}, 600_000);
