import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Random } from '../../../src/base/random.js';
import { MIB } from '../../../src/base/units.js';
import { readIndexPage } from '../../../src/pages/innodb/btree.js';
import { readBtreeLeaf } from '../../../src/pages/postgres/btree.js';
import { pagesOf } from '../../pages/fuzz.js';
import { MARIADB_NEEDS, startMariadb } from '../../support/mariadb.js';
import { POSTGRES_NEEDS, startPostgres } from '../../support/postgres.js';
import { needs, scratchFolder } from '../../support/tools.js';
import { PAGE, withEngine } from '../rig.js';
import { describeFiles, walk } from './support.js';

/** Replays a query's reads with a file that a real server wrote, and says what share of them was read ahead. */
function replay(source, files, content, offsets) {
  const { offsetBytes, pageBytes } = files.at(-1);
  return withEngine({ memoryBytes: 16 * MIB, ...describeFiles(files) }, async (rig) => {
    await rig.disk.content.write(offsetBytes, content);
    await walk(rig, offsets, pageBytes);
    const { fetchedBlocks, usedBlocks } = rig.status().readAhead[source];
    const askedBlocks = (new Set(offsets).size * pageBytes) / 4096;
    return { fetched: fetchedBlocks / askedBlocks, used: usedBlocks / askedBlocks };
  });
}

test("PostgreSQL's index scans are read ahead, and its look-ups are not", async (context) => {
  needs(context, ...POSTGRES_NEEDS);
  const server = await startPostgres(join(scratchFolder(), 'data'), { settings: { fsync: 'off' } });
  const [{ path, size }] = await server.query(`
    CREATE TABLE t (k int, pad char(400)) WITH (fillfactor = 10);
    INSERT INTO t SELECT hashint4(n), n FROM generate_series(1, 4000) n;
    CREATE INDEX i ON t (k);
    CHECKPOINT;
    SELECT pg_relation_filepath('i') AS path, pg_relation_size('t')::int AS size`);
  const content = readFileSync(join(server.dataFolder, path));
  const heap = { format: 'postgres-heap', pageBytes: PAGE, offsetBytes: 0, sizeBytes: size };
  const index = { format: 'postgres-btree', pageBytes: PAGE, offsetBytes: 64 * MIB, sizeBytes: content.length };
  // A new index has its leaves in key order. Each becomes the offsets of itself and of its rows.
  const leaves = pagesOf(content, PAGE).flatMap((page, number) => {
    const rows = readBtreeLeaf(page)?.heapPages.map((heapPage) => heapPage * PAGE);
    return rows ? [{ offsetBytes: index.offsetBytes + number * PAGE, rows }] : [];
  });
  const run = (offsets, files = [heap, index]) => replay('index', files, content, offsets);
  const range = leaves.slice(3, 6);
  const forwards = range.flatMap(({ offsetBytes, rows }) => [offsetBytes, ...rows]);
  const backwards = range.toReversed().flatMap(({ offsetBytes, rows }) => [offsetBytes, ...rows.toReversed()]);
  const random = new Random(1);

  expect((await run(forwards)).used).toBeGreaterThan(0.97);
  expect((await run(backwards)).used).toBeGreaterThan(0.97);
  const mostInMemory = [forwards[0], ...range.flatMap(({ rows }) => rows).filter(() => random.chance(0.5))];
  expect((await run(mostInMemory)).used).toBeGreaterThan(0.9);

  const lookUps = Array.from({ length: 300 }, () => random.pick(leaves));
  expect((await run(lookUps.flatMap(({ offsetBytes, rows }) => [offsetBytes, random.pick(rows)]))).fetched).toBe(0);
  expect((await run(forwards, [heap, { ...index, unreadable: 'an unknown version' }])).fetched).toBe(0);
});

test("InnoDB's scans are read ahead in key order, and its short ranges are not", async (context) => {
  needs(context, ...MARIADB_NEEDS);
  const server = await startMariadb(join(scratchFolder(), 'data'), { settings: { innodb_buffer_pool_size: '64M' } });
  // The wide key makes a tree of three levels.
  await server.query(`
    CREATE TABLE t (id BINARY(250) PRIMARY KEY, pad CHAR(250)) CHARSET latin1;
    INSERT INTO t SELECT SHA2(seq, 256), seq FROM seq_1_to_10;
    INSERT INTO t SELECT SHA2(seq, 256), seq FROM seq_11_to_20000;
    FLUSH TABLES t FOR EXPORT`);
  const content = readFileSync(join(server.dataFolder, 'sbtest', 't.ibd'));
  const file = { format: 'innodb', pageBytes: 2 * PAGE, offsetBytes: MIB, sizeBytes: content.length };
  const pages = pagesOf(content, file.pageBytes).map(readIndexPage);
  const chain = [];
  for (let leaf = pages.find((it) => it?.level === 0 && !it.previous); leaf; leaf = pages[leaf.next]) {
    chain.push(file.offsetBytes + leaf.page * file.pageBytes);
  }
  const run = (offsets) => replay('leaves', [file], content, offsets);
  expect(pages[3].level).toBe(2);

  expect((await run(chain)).used).toBeGreaterThan(0.9);
  expect((await run(chain.toReversed())).used).toBeGreaterThan(0.9);
  expect((await run(chain.slice(500))).used).toBeGreaterThan(0.9);
  expect((await run(chain.filter((_, place) => place % 4 !== 0))).fetched).toBe(0);
});
