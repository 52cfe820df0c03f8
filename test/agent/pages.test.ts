import {
  closeSync,
  linkSync,
  openSync,
  readFileSync,
  readSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FileTracker } from '../../src/agent/file-tracker.js';
import { MysqlLayout } from '../../src/agent/mysql/layout.js';
import { readTablespaceHeader } from '../../src/agent/mysql/tablespace-header.js';
import { PostgresLayout } from '../../src/agent/postgres/layout.js';
import { ProblemLog } from '../../src/agent/problem-log.js';
import { HintPublisher } from '../../src/agent/publisher.js';
import { systemClock } from '../../src/base/async/clock.js';
import { silentLog } from '../../src/base/log.js';
import { KIB, MIB } from '../../src/base/units.js';
import { HintTable } from '../../src/hints/hint-table.js';
import { hintUpdate } from '../../src/hints/requests.js';
import { parseControlFile } from '../../src/pages/postgres/control-file.js';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MOUNT_NEEDS, mountImage } from '../support/mount.js';
import { MYSQL_NEEDS, startMysql } from '../support/mysql.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { eventually, runTool } from '../support/run.js';
import { makeFolderFor } from '../support/server-process.js';
import { needs, scratchFolder } from '../support/tools.js';

const IMAGE_BYTES = 512 * MIB;

async function makeDisk(format) {
  const image = join(scratchFolder(), 'disk.img');
  writeFileSync(image, '');
  truncateSync(image, IMAGE_BYTES);
  const { folder } = await mountImage(image, `${image}.mount`, { format });
  const read = (ranges) => {
    const descriptor = openSync(image, 'r');
    const parts = ranges.map(({ offsetBytes, lengthBytes }) => {
      const part = Buffer.alloc(lengthBytes);
      readSync(descriptor, part, 0, lengthBytes, offsetBytes);
      return part;
    });
    closeSync(descriptor);
    return Buffer.concat(parts);
  };
  return { folder, read };
}

/** The agent's rounds, until it has read every first page. */
async function mapPages(Layout, config) {
  await runTool('sync', ['--file-system', config.dataDir]);
  const table = new HintTable(systemClock, { rules: [], priorities: {}, maxExtents: 1e6 });
  table.addVolume({ id: 0, name: 'data', sizeBytes: IMAGE_BYTES });
  const update = ({ put = [], ...others }) =>
    table.update({ ...others, put: put.flatMap((hint) => hintUpdate.parse({ source: 'x', put: [hint] }).put) });
  const publisher = new HintPublisher({ update }, 'agent:x', 1e9);
  const tracker = new FileTracker(publisher, undefined);
  const layout = new Layout({ intervalMs: 1000, ...config }, new ProblemLog(silentLog));
  let rounds = 0;
  await eventually('the first pages', async () => {
    for (const path of layout.listFiles())
      tracker.update(path, { locationOf: () => ({ volume: 'data', startBytes: 0 }) });
    await layout.refreshMetadata(tracker.paths());
    for (const path of tracker.paths()) tracker.describe(path, layout);
    await publisher.publish();
    return ++rounds > 1 && !table.pages.spaces().some(({ unreadable }) => unreadable?.includes('has not read'));
  });
  const spacesOf = (name) => table.pages.spaces().filter(({ object }) => object === name);
  return { pages: table.pages, spacesOf };
}

test("PostgreSQL's rows are on the pages that the map names, past 1 GB and in a tablespace", async (context) => {
  needs(context, ...POSTGRES_NEEDS, ...MOUNT_NEEDS, 'addon');
  const { folder, read } = await makeDisk('ext4');
  const dataDir = join(folder, 'db');
  makeFolderFor('postgres', join(folder, 'far'));
  let server = await startPostgres(dataDir, { settings: { fsync: 'off' } });
  await server.query(`CREATE TABLESPACE far LOCATION '${folder}/far'`);
  const [{ path }] = await server.query(`CREATE TABLE t (id int PRIMARY KEY, body text) TABLESPACE far;
    CREATE INDEX hashed ON t USING hash (id); CREATE SEQUENCE s; SELECT pg_relation_filepath('t') AS path`);
  await server.stop();
  // Pages of zeroes are valid, and a hole takes no room.
  truncateSync(join(dataDir, path), 1024 * MIB - 64 * KIB);
  server = await startPostgres(dataDir, { settings: { fsync: 'off' } });
  await server.query(`INSERT INTO t SELECT n, 'row ' || n || '.' FROM generate_series(1, 60000) n; CHECKPOINT`);

  const { pages, spacesOf } = await mapPages(PostgresLayout, { dataDir, user: 'postgres' });
  const [index] = spacesOf('postgres.public.t_pkey');
  const heap = index.table();
  expect(index).toMatchObject({ format: 'postgres-btree', pageBytes: 8192, checksum: 'postgres' });
  expect(heap).toMatchObject({ format: 'postgres-heap', object: 'postgres.public.t', unreadable: undefined });
  const rows = await server.query('SELECT (ctid::text::point)[0] AS page, body FROM t WHERE id % 5000 = 1');
  for (const { page, body } of rows) {
    const ranges = heap.locate(page);
    expect(read(ranges).includes(body), body).toBe(true);
    const file = join(dataDir, page < 131_072 ? path : `${path}.1`);
    expect(pages.at(0, ranges[0].offsetBytes)).toEqual({ space: heap, page, file, offsetInPageBytes: 0 });
  }
  expect(new Set(heap.extents().map(({ file }) => file)).size).toBe(2);
  expect(heap.locate(5)).toEqual([]);
  const formatsOf = (name) => spacesOf(`postgres.public.${name}`).map(({ format }) => format);
  expect(formatsOf('t').sort()).toEqual(['postgres-heap', 'postgres-other']);
  expect([...formatsOf('hashed'), ...formatsOf('s')]).toEqual(['postgres-other', 'postgres-other']);
  expect(spacesOf('wal')).toEqual([]);
  expect(spacesOf('global').length).toBeGreaterThan(10);

  const unnamed = (await mapPages(PostgresLayout, { dataDir })).pages;
  const formatAt = (space, page) => unnamed.at(0, space.locate(page)[0].offsetBytes).space.format;
  expect(formatAt(index, 1)).toBe('postgres-btree');

  await server.stop();
  await runTool('pg_checksums', ['--disable', '--no-sync', dataDir]);
  expect(parseControlFile(readFileSync(join(dataDir, 'global/pg_control'))).pages).toEqual({
    page_bytes: 8192,
    checksum: 'none',
  });
  writeFileSync(join(dataDir, 'global/pg_control'), Buffer.from(Uint32Array.of(0, 0, 9900).buffer), { flag: 'r+' });
  expect(parseControlFile(readFileSync(join(dataDir, 'global/pg_control'))).pages.unreadable).toContain(
    'unknown version 9900',
  );
});

const MARIADB = {
  name: 'MariaDB',
  requirements: MARIADB_NEEDS,
  start: startMariadb,
  checksum: 'full_crc32',
  pageBytes: 8 * KIB,
  settings: (far) => {
    writeFileSync(join(far, 'keys'), `1;${'5a'.repeat(32)}\n`);
    return {
      innodb_page_size: '8k',
      innodb_undo_tablespaces: 2,
      plugin_load_add: 'file_key_management',
      file_key_management_filename: join(far, 'keys'),
    };
  },
  sql: () => 'CREATE TABLE punched (id INT) PAGE_COMPRESSED = 1; CREATE TABLE secret (id INT) ENCRYPTED = YES',
  others: { 'sbtest.secret': 'it is encrypted' },
};

const MYSQL = {
  name: 'MySQL',
  requirements: MYSQL_NEEDS,
  start: startMysql,
  checksum: 'crc32',
  pageBytes: 16 * KIB,
  settings: (far) => ({ innodb_directories: far }),
  sql: (far) => `CREATE TABLE punched (id INT) COMPRESSION = 'zlib';
    CREATE TABLESPACE shared ADD DATAFILE '${far}/shared.ibd'; CREATE TABLE lodger (id INT) TABLESPACE shared`,
  others: { shared: undefined },
};

test.for([MARIADB, MYSQL])('every page of $name bears the number that the map gives it', async (flavour, context) => {
  needs(context, ...flavour.requirements, ...MOUNT_NEEDS, 'mkfs.xfs', 'addon');
  const { folder, read } = await makeDisk('xfs');
  const [realDir, dataDir, far] = ['db', 'link', 'far'].map((name) => join(folder, name));
  makeFolderFor('mysql', far);
  const settings = { innodb_data_file_path: 'ibdata1:12M;ibdata2:4M:autoextend', ...flavour.settings(far) };
  const server = await flavour.start(realDir, { settings });
  symlinkSync(realDir, dataDir);
  await server.query(`${flavour.sql(far)}; CREATE TABLE zipped (id INT) ROW_FORMAT = COMPRESSED KEY_BLOCK_SIZE = 4;
    CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, body TEXT) DATA DIRECTORY = '${far}';
    INSERT INTO t (body) WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 900)
      SELECT repeat(md5(i), 400) FROM n;
    CREATE TABLE inner_one (id INT AUTO_INCREMENT PRIMARY KEY, body TEXT);
    SET GLOBAL innodb_file_per_table = OFF; CREATE TABLE in_system SELECT * FROM t`);
  await server.query('FLUSH TABLES t, punched, zipped, inner_one FOR EXPORT');
  await server.stop();
  const again = await flavour.start(realDir, { settings });
  linkSync(join(realDir, 'sbtest/inner_one.ibd'), join(realDir, 'sbtest/twin.ibd'));

  const config = { dataDir, user: 'root', socket: again.connection.socketPath };
  const { pages, spacesOf } = await mapPages(MysqlLayout, config);
  const reasons = { 'sbtest.zipped': 'it is compressed', 'sbtest.punched': 'it is compressed', ...flavour.others };
  for (const [name, reason] of Object.entries(reasons)) {
    expect(
      spacesOf(name).map(({ unreadable }) => unreadable),
      name,
    ).toEqual([reason]);
  }
  expect([...spacesOf('sbtest.inner_one'), ...spacesOf('sbtest.twin')]).toHaveLength(1);
  expect([spacesOf('sbtest.t').length, spacesOf('undo').length, spacesOf('system').length]).toEqual([1, 2, 1]);
  expect(['doublewrite', 'redo', 'temporary'].flatMap(spacesOf)).toEqual([]);
  const filesSeen = new Set();
  for (const space of pages.spaces().filter(({ unreadable }) => !unreadable)) {
    expect(space).toMatchObject({ format: 'innodb', pageBytes: flavour.pageBytes, checksum: flavour.checksum });
    for (const { spaceOffsetBytes, lengthBytes, file } of space.extents()) {
      const first = Math.ceil(spaceOffsetBytes / space.pageBytes);
      for (let page = first; (page + 1) * space.pageBytes <= spaceOffsetBytes + lengthBytes; page++) {
        const bytes = read(space.locate(page));
        if (bytes.readBigUInt64BE(16) === 0n) continue;
        expect([file, bytes.readUInt32BE(4), bytes.readUInt32BE(34)]).toEqual([file, page, space.tablespaceId]);
        filesSeen.add(file);
      }
    }
  }
  expect([...filesSeen]).toEqual(expect.arrayContaining([join(dataDir, 'ibdata2'), join(far, 'sbtest/t.ibd')]));

  const copy = join(folder, 'copy.ibd');
  const withFlags = (flags) => {
    const bytes = readFileSync(join(realDir, 'sbtest/inner_one.ibd'));
    bytes.writeUInt32BE(flags, 54);
    writeFileSync(copy, bytes);
    return readTablespaceHeader(copy).unreadable;
  };
  expect([0x6021, 0x4061, 0x80_0021].map(withFlags).join()).toMatch(/encrypted,the page size, 1024.*flags 0x800021/);
});
