import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { leastRecord, readIndexPage, readNodePointers } from '../../src/pages/innodb/btree.js';
import { INODE_PAGE, readSegmentHeads } from '../../src/pages/innodb/segments.js';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MYSQL_NEEDS, startMysql } from '../support/mysql.js';
import { needs, scratchFolder } from '../support/tools.js';
import { damaged, pagesOf } from './fuzz.js';

const ROWS = 3000;
const NUMBERS = `WITH RECURSIVE s (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM s WHERE n < 99),
  numbers AS (SELECT a.n * 100 + b.n AS n FROM s a, s b WHERE a.n < ${ROWS / 100})`;
/** Each is filled in random key order. The wide key makes a tree of three levels. */
const TABLES = {
  plain: ['id INT UNSIGNED', 'CRC32(n)', ''],
  redundant: ['id INT UNSIGNED', 'CRC32(n)', 'ROW_FORMAT=REDUNDANT'],
  uneven: ['id VARCHAR(60)', 'LEFT(SHA2(n, 256), 12 + n % 40)', ''],
  wide: ['id BINARY(250)', 'SHA2(n, 256)', ''],
};

/** The leaves under a page by the node pointers, which must be those that the leaves' own links name. */
function leavesUnder(pages, number) {
  if (readIndexPage(pages[number]).level === 0) return [number];
  return readNodePointers(pages[number]).flatMap(({ child }) => leavesUnder(pages, child));
}

test.for([
  ['MariaDB', MARIADB_NEEDS, startMariadb],
  ['MySQL', MYSQL_NEEDS, startMysql],
] as const)("%s's trees are read from root to leaves, and damaged pages do no harm", async (flavour, context) => {
  needs(context, ...flavour[1]);
  const server = await flavour[2](join(scratchFolder(), 'data'), { settings: { innodb_flush_log_at_trx_commit: 0 } });
  const samples = [];
  for (const [name, [key, value, options]] of Object.entries(TABLES)) {
    await server.query(`
      CREATE TABLE ${name} (${key} PRIMARY KEY, k INT NOT NULL, pad CHAR(200), KEY (k)) CHARSET latin1 ${options};
      INSERT INTO ${name} ${NUMBERS} SELECT ${value}, CRC32(-n) % 1000, n FROM numbers;
      FLUSH TABLES ${name} FOR EXPORT`);
    const pages = pagesOf(readFileSync(join(server.dataFolder, 'sbtest', `${name}.ibd`)), 16384);
    const indexes = await server.query(`
      SELECT index_id AS id, page_no AS root FROM information_schema.innodb_${flavour[0] === 'MySQL' ? '' : 'sys_'}indexes
      WHERE space = ${readIndexPage(pages[4]).tablespaceId} ORDER BY id`);
    expect(indexes).toHaveLength(2);
    for (const { id, root } of indexes as { id: number; root: number }[]) {
      expect(readSegmentHeads(pages[INODE_PAGE])).toContain(root);
      expect(readIndexPage(pages[root])).toMatchObject({ page: root, indexId: BigInt(id), next: undefined });
      const numbers = leavesUnder(pages, root);
      const leaves = numbers.map((number) => readIndexPage(pages[number]));
      expect(leaves.map((leaf) => leaf.next)).toEqual([...numbers.slice(1), undefined]);
      expect(leaves.map((leaf) => leaf.previous)).toEqual([undefined, ...numbers.slice(0, -1)]);
      if (id === indexes[0].id) expect(leaves.reduce((sum, leaf) => sum + leaf.records, 0)).toBe(ROWS);
      samples.push(pages[root], pages[numbers[0]], pages[INODE_PAGE]);
    }
    const root = pages[indexes[0].root];
    expect(readIndexPage(root).level).toBe(name === 'wide' ? 2 : 1);
    // A key that took the place of a longer one keeps that one's tail.
    for (const { key, child } of name === 'uneven' ? [] : readNodePointers(root).slice(1)) {
      expect(leastRecord(pages[child]).subarray(0, key.length), name).toEqual(key);
    }
  }

  let accepted = 0;
  for (const page of damaged(samples, 5000, 2)) {
    const numbers = [...readNodePointers(page).map(({ child }) => child), ...readSegmentHeads(page)];
    if (leastRecord(page) && numbers.length > 0) accepted++;
    if (numbers.length > 16384 / 5 || !numbers.every(Number.isInteger)) expect.fail(`${numbers}`);
  }
  expect(accepted).toBeGreaterThan(200);
});
