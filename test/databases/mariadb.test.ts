import { statSync } from 'node:fs';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import { expect, test } from 'vitest';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { killUnderLoad } from './kill-under-load.js';

const ROWS = 250_000;
const WORKLOAD = ['oltp_read_write', '--tables=1', `--table-size=${ROWS}`, '--rand-type=uniform'];
const tableFile = (folder, table) => join(folder, 'sbtest', `${table}.ibd`);

test('MariaDB keeps every commit when the daemon is killed, and starts from the drained disk', async (context) => {
  needs(context, ...MOUNT_NEEDS, ...MARIADB_NEEDS, 'innochecksum');

  await killUnderLoad({
    start: (folder) => startMariadb(folder, { settings: { innodb_flush_method: 'O_DIRECT' } }),

    connect: async (server) => (await mysql.createConnection(server.connection)).on('error', () => {}),

    async fill(server) {
      await server.sysbench([...WORKLOAD, 'prepare']);
      return statSync(tableFile(server.dataFolder, 'sbtest1')).size;
    },

    async load(server) {
      const report = await server.sysbench([...WORKLOAD, '--threads=4', '--time=300', 'run']).catch(String);
      expect(report).toContain('Threads started');
    },

    async check(server) {
      const results = await server.query('CHECK TABLE sbtest1, ledger');
      expect(results.map(({ Msg_text }) => Msg_text)).toEqual(['OK', 'OK']);
      // Each sysbench transaction deletes a row and inserts it again, so half a transaction would show here.
      expect(await server.query('SELECT count(*) AS total FROM sbtest1')).toEqual([{ total: ROWS }]);
    },

    async checkFiles(folder) {
      for (const table of ['sbtest1', 'ledger']) await runTool('innochecksum', [tableFile(folder, table)]);
    },
  });
}, 600_000);
