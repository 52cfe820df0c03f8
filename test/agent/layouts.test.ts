import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { hintsOfFile } from '../../src/agent/file-hints.js';
import { MysqlLayout } from '../../src/agent/mysql/layout.js';
import { PostgresLayout } from '../../src/agent/postgres/layout.js';
import { ProblemLog } from '../../src/agent/problem-log.js';
import { silentLog } from '../../src/base/log.js';
import { MIB } from '../../src/base/units.js';
import { scratchFolder } from '../support/tools.js';

function write(folder, path, content: string | Buffer = '') {
  mkdirSync(dirname(join(folder, path)), { recursive: true });
  writeFileSync(join(folder, path), content);
}

/** What a layout makes of a data directory without a connection, as `kind object` by path. */
function rolesIn(Layout, dataDir) {
  const layout = new Layout({ dataDir }, new ProblemLog(silentLog));
  const paths = [...layout.listFiles(), ...layout.listTemporaryFiles()];
  const describe = ({ kind, object }) => `${kind} ${object}`;
  return Object.fromEntries(
    paths.map((path) => [relative(dataDir, path), describe(layout.roleOf(path, { identity: path, sizeBytes: MIB }))]),
  );
}

test('PostgreSQL by path alone: forks, segments, tablespaces and temporary files', () => {
  const [dataDir, space] = [scratchFolder(), scratchFolder()];
  mkdirSync(join(dataDir, 'pg_tblspc'));
  symlinkSync(space, join(dataDir, 'pg_tblspc/16500'));
  const expected = {
    'pg_wal/000000010000000000000001': 'wal wal',
    'global/pg_control': 'catalogue global',
    'pg_multixact/members/0000': 'catalogue pg_multixact',
    'base/5/1259': 'catalogue 5.pg_catalog',
    'base/5/pg_filenode.map': 'catalogue 5.pg_catalog',
    'base/5/16384': 'table 5.16384',
    'base/5/16384.12': 'table 5.16384',
    'base/5/16384_fsm': 'table 5.16384',
    'base/5/16384_vm.1': 'table 5.16384',
    'base/5/16390': 'index 5.16390',
    'base/5/16390.1': 'index 5.16390',
    'base/5/t3_16400': 'temporary temporary',
    'base/pgsql_tmp/pgsql_tmp77.0': 'temporary temporary',
    'base/pgsql_tmp/pgsql_tmp77.1.fileset/0.0': 'temporary temporary',
    'pg_tblspc/16500/PG_15_202209061/5/16501': 'table 5.16501',
    'pg_tblspc/16500/PG_15_202209061/pgsql_tmp/pgsql_tmp8.0': 'temporary temporary',
  };
  const others = ['postgresql.conf', 'log/today.log', 'pg_tblspc/16500/PG_14_202107181/5/16501'];
  for (const path of [...Object.keys(expected), ...others]) write(dataDir, path);
  write(dataDir, 'PG_VERSION', '15\n');
  const header = (special) => Buffer.from(new Uint16Array([0, 0, 0, 0, 0, 0, 24, special, special, 0x2004]).buffer);
  write(dataDir, 'base/5/16384', header(8192));
  write(dataDir, 'base/5/16390', header(8176));
  expect(rolesIn(PostgresLayout, dataDir)).toEqual(expected);
});

test("MySQL 8's files, and MariaDB's engines", () => {
  const dataDir = join(scratchFolder(), 'data');
  const expected = {
    '#innodb_redo/#ib_redo12': 'redo redo',
    '#innodb_redo/#ib_redo13_tmp': 'redo redo',
    'aria_log.00000001': 'redo redo',
    '#ib_16384_0.dblwr': 'doublewrite doublewrite',
    undo_001: 'undo undo',
    'extra.ibu': 'undo undo',
    ibtmp1: 'temporary temporary',
    '#innodb_temp/temp_10.ibt': 'temporary temporary',
    'binlog.000007': 'binlog binlog',
    ibdata1: 'catalogue system',
    'mysql.ibd': 'catalogue catalogue',
    'mysql/general_log.CSV': 'catalogue catalogue',
    'general.ibd': 'table general',
    'shop/orders.ibd': 'table shop.orders',
    'shop/orders.frm': 'catalogue catalogue',
    'shop/mysql.ibd': 'table shop.mysql',
    'shop/undo_001.ibd': 'table shop.undo_001',
    'shop/sales#p#y2020#sp#s0.ibd': 'table shop.sales.y2020',
    'shop/sales#P#y2021.ibd': 'table shop.sales.y2021',
    'shop/old.MYD': 'table shop.old',
    'shop/old.MYI': 'index shop.old.indexes',
    'shop/fts_0000000000000437_deleted.ibd': 'index shop."#fulltext"',
    'shop/#sql-ib1071-3.ibd': 'table shop."#sql"',
    'my@002dshop/caf@0p@0020@0022x@0022.ibd': 'table "my-shop"."café ""x"""',
    'shop/far.isl': 'catalogue catalogue',
    '../remote/shop/far.ibd': 'table shop.far',
  };
  for (const path of [...Object.keys(expected), 'auto.cnf', 'binlog.index', 'server-key.pem', 'dumps/shop.sql'])
    write(dataDir, path);
  write(dataDir, 'shop/far.isl', join(dataDir, '../remote/shop/far.ibd'));
  expect(rolesIn(MysqlLayout, dataDir)).toEqual(expected);
});

test('a redo file that MySQL renames is found without a look at all files', () => {
  const dataDir = scratchFolder();
  const [spare, current] = ['#innodb_redo/#ib_redo13_tmp', '#innodb_redo/#ib_redo13'];
  write(dataDir, spare);
  const layout = new MysqlLayout({ dataDir }, new ProblemLog(silentLog));
  layout.listFiles();
  renameSync(join(dataDir, spare), join(dataDir, current));
  expect(layout.listTemporaryFiles()).toEqual([join(dataDir, current)]);
});

test("a file's hints are shifted by its partition, cut where its role changes, and bounded", () => {
  const location = { volume: 'data', startBytes: MIB };
  const except = { startBytes: MIB, endBytes: 3 * MIB, role: { object: 'doublewrite', kind: 'doublewrite' } };
  const extents = [
    { logicalBytes: 0, physicalBytes: 10 * MIB, lengthBytes: 2 * MIB },
    { logicalBytes: 2 * MIB, physicalBytes: 20 * MIB, lengthBytes: 4 * MIB },
  ];
  const inMib = ({ kind, ranges }) => `${kind} ${ranges.map((r) => `${r.offset_bytes / MIB}+${r.length_bytes / MIB}`)}`;
  const undo = { object: 'undo', kind: 'undo' };
  expect(hintsOfFile('f', { extents, location, sizeBytes: 6 * MIB }, { ...undo, except }).map(inMib)).toEqual([
    'doublewrite 12+1,21+1',
    'undo 11+1,22+3',
  ]);
  expect(
    hintsOfFile('f', { extents: Array(1100).fill(extents[0]), location, sizeBytes: 6 * MIB }, undo).map(
      ({ ranges }) => ranges.length,
    ),
  ).toEqual([512, 512, 76]);
});
