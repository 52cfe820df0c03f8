import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBtreeLeaf } from '../../src/pages/postgres/btree.js';
import { readHeapPage } from '../../src/pages/postgres/heap.js';
import { readPageHeader } from '../../src/pages/postgres/page.js';
import { POSTGRES_NEEDS, startPostgres } from '../support/postgres.js';
import { needs, scratchFolder } from '../support/tools.js';
import { damaged, pagesOf } from './fuzz.js';

test('pages read as pageinspect reads them, and damaged ones do no harm', async (context) => {
  needs(context, ...POSTGRES_NEEDS);
  const server = await startPostgres(join(scratchFolder(), 'data'), { settings: { autovacuum: 'off', fsync: 'off' } });
  await server.query(`
    CREATE EXTENSION pageinspect;
    CREATE TABLE t (id int, kind int, name text);
    CREATE INDEX grown ON t (name) INCLUDE (id);
    INSERT INTO t SELECT n, hashint4(n) % 40, md5(n::text) FROM generate_series(1, 6000) n;
    CREATE INDEX posting ON t (kind);
    CREATE INDEX hashed ON t USING hash (id);
    CREATE INDEX spatial ON t USING gist (point(id, kind));
    DELETE FROM t WHERE name < '2'`);
  // This scan marks the entries of the deleted rows dead.
  await server.query(`SET enable_seqscan = off; SET enable_bitmapscan = off; SELECT kind FROM t WHERE name < '1'`);
  await server.query('CHECKPOINT');
  const read = async (name) => {
    const [{ path }] = await server.query('SELECT pg_relation_filepath($1) AS path', [name]);
    return pagesOf(readFileSync(join(server.dataFolder, path)), 8192);
  };

  const heap = await read('t');
  const heapPages = await server.query(`
    SELECT (SELECT count(*) FROM heap_page_items(raw) WHERE lp_flags = 1)::int AS tuples,
      (upper - lower)::int AS "freeBytes", (lsn - '0/0')::text AS lsn
    FROM generate_series(0, ${heap.length - 1}) n, get_raw_page('t', n) raw, page_header(raw) ORDER BY n`);
  expect(heap.map((page) => ({ ...readHeapPage(page), lsn: String(readPageHeader(page).lsn) }))).toEqual(heapPages);

  for (const index of ['grown', 'posting']) {
    const pages = await read(index);
    const leaves = await server.query(`
      SELECT n, btpo_prev::int, btpo_next::int, dead_items, ARRAY(
        SELECT (tid::text::point)[0]::int
        FROM bt_page_items('${index}', n), unnest(coalesce(tids, ARRAY[htid])) WITH ORDINALITY AS u (tid, place)
        WHERE NOT dead ORDER BY itemoffset, place) AS heap
      FROM generate_series(1, ${pages.length - 1}) n, bt_page_stats('${index}', n) WHERE type = 'l' ORDER BY n`);
    expect(leaves.length).toBeGreaterThan(3);
    if (index === 'grown') expect(leaves.some((leaf) => leaf.dead_items > 0)).toBe(true);
    expect(pages.flatMap((page) => readBtreeLeaf(page) ?? [])).toEqual(
      leaves.map((it) => ({
        previous: it.btpo_prev || undefined,
        next: it.btpo_next || undefined,
        heapPages: it.heap,
      })),
    );
    expect(pages.filter(readHeapPage)).toEqual([]);
  }
  const others = [...heap, ...(await read('hashed')), ...(await read('spatial')), new Uint8Array(8192)];
  expect(others.filter(readBtreeLeaf)).toEqual([]);

  const samples = [heap[0], ...(await read('posting')), ...(await read('grown')).slice(0, 5)];
  let accepted = 0;
  for (const page of damaged(samples, 10_000, 1)) {
    const numbers = [...(readBtreeLeaf(page)?.heapPages ?? []), ...Object.values(readHeapPage(page) ?? {})];
    if (numbers.length > 0) accepted++;
    if (numbers.length > 8192 / 4 || !numbers.every((it) => Number.isInteger(it) && it >= 0)) expect.fail(`${numbers}`);
  }
  expect(accepted).toBeGreaterThan(1000);
});
