// TPC-H's tables, from clauses 1.4 and 4.2.3 of its specification. Words are numbered codes, and comments are filler
// of the specified lengths: sizes, keys and selectivities are what a trace depends on.
import { join } from 'node:path';
import { startPostgres } from '../../test/support/postgres.js';
import type { Session } from '../harness/benchmark.js';

export type Server = Awaited<ReturnType<typeof startPostgres>>;

export interface Tpch {
  readonly dataBytes: number;
  readonly parts: number;
  readonly orders: number;
  /** A server with that share of the data in its buffer pool. It stops when `use` ends. */
  withServer<T>(poolShare: number, use: (server: Server) => Promise<T>): Promise<T>;
}

const FUNCTIONS = `
  CREATE FUNCTION pick(least_ int, most int) RETURNS int VOLATILE
    RETURN least_ + floor(random() * (most - least_ + 1))::int;
  CREATE FUNCTION filler(least_ int, most int) RETURNS text VOLATILE
    RETURN left(repeat(md5(random()::text), 7), pick(least_, most));`;

const TABLES = `
  CREATE TABLE region (r_regionkey int, r_name char(25), r_comment text);
  CREATE TABLE nation (n_nationkey int, n_name char(25), n_regionkey int, n_comment text);
  CREATE TABLE supplier (s_suppkey int, s_name char(25), s_address text, s_nationkey int, s_phone char(15),
    s_acctbal numeric, s_comment text);
  CREATE TABLE customer (c_custkey int, c_name text, c_address text, c_nationkey int, c_phone char(15),
    c_acctbal numeric, c_mktsegment char(10), c_comment text);
  CREATE TABLE part (p_partkey int, p_name text, p_mfgr char(25), p_brand char(10), p_type char(21), p_size int,
    p_container char(10), p_retailprice numeric, p_comment text);
  CREATE TABLE partsupp (ps_partkey int, ps_suppkey int, ps_availqty int, ps_supplycost numeric, ps_comment text);
  CREATE TABLE orders (o_orderkey int, o_custkey int, o_orderstatus char, o_totalprice numeric, o_orderdate date,
    o_orderpriority char(15), o_clerk char(15), o_shippriority int, o_comment text);
  CREATE TABLE lineitem (l_orderkey int, l_partkey int, l_suppkey int, l_linenumber int, l_quantity numeric,
    l_extendedprice numeric, l_discount numeric, l_tax numeric, l_returnflag char, l_linestatus char, l_shipdate date,
    l_commitdate date, l_receiptdate date, l_shipinstruct char(25), l_shipmode char(10), l_comment text);`;

/** Those of hStorage-DB's table 3. */
const INDEXES = `lineitem (l_partkey); lineitem (l_orderkey); orders (o_orderkey); partsupp (ps_partkey);
  part (p_partkey); customer (c_custkey); supplier (s_suppkey); region (r_regionkey); nation (n_nationkey)`;

function supplierOf(part: string, which: string, parts: number): string {
  const suppliers = parts / 20;
  return `(${part} + ${which} * (${suppliers / 4} + (${part} - 1) / ${suppliers})) % ${suppliers} + 1`;
}

/** Adds orders and their lines. Of each 32 keys the load takes 8, and later orders the 8 at `gap`. */
export function insertOrders(first: number, count: number, parts: number, gap = 0): string {
  const customers = parts * 0.75;
  return `
    WITH added AS (
      INSERT INTO orders
      SELECT n / 8 * 32 + n % 8 + ${gap}, 3 * pick(0, ${customers / 3 - 1}) + pick(1, 2),
        CASE WHEN day < '1995-03-15' THEN 'F' ELSE 'O' END, pick(100000, 40000000) / 100.0::numeric(5, 1), day,
        pick(1, 5), pick(1, 1000), 0, filler(19, 78)
      FROM (SELECT n, date '1992-01-01' + pick(0, 2405) AS day FROM generate_series(${first}, ${first + count - 1}) n) o
      RETURNING o_orderkey AS key, o_orderdate AS day, pick(1, 7) AS lines)
    INSERT INTO lineitem
    SELECT key, part, ${supplierOf('part', 'pick(0, 3)', parts)}, line, quantity, quantity * (900 + part % 1000),
      pick(0, 10) * 0.01, pick(0, 8) * 0.01,
      CASE WHEN shipped + 15 > '1995-06-17' THEN 'N' WHEN random() < 0.5 THEN 'R' ELSE 'A' END,
      CASE WHEN shipped > '1995-06-17' THEN 'O' ELSE 'F' END,
      shipped, day + pick(30, 90), shipped + pick(1, 30), pick(1, 4), pick(1, 7), filler(10, 43)
    FROM (SELECT key, day, line, pick(1, ${parts}) AS part, pick(1, 50) AS quantity, day + pick(1, 121) AS shipped
      FROM added, generate_series(1, lines) line) l`;
}

function load(parts: number): string {
  const [phone, balance] = ["pick(10, 34) || '-' || filler(12, 12)", 'pick(-99999, 999999) * 0.01'];
  const colours = Array.from({ length: 5 }, () => "'color' || pick(10, 101) || '.'").join(' || ');
  return `SELECT setseed(0.5); ${FUNCTIONS} ${TABLES}
    INSERT INTO region SELECT n, n, filler(31, 115) FROM generate_series(0, 4) n;
    INSERT INTO nation SELECT n, n, n % 5, filler(31, 114) FROM generate_series(0, 24) n;
    INSERT INTO supplier SELECT n, n, filler(10, 40), pick(0, 24), ${phone}, ${balance}, filler(25, 100)
      FROM generate_series(1, ${parts / 20}) n;
    INSERT INTO customer SELECT n, lpad(n::text, 18), filler(10, 40), pick(0, 24), ${phone}, ${balance}, pick(1, 5),
      filler(29, 116) FROM generate_series(1, ${parts * 0.75}) n;
    INSERT INTO part SELECT n, ${colours}, pick(1, 5), pick(1, 25), concat(pick(1, 6), pick(1, 5), pick(1, 5)),
      pick(1, 50), concat(pick(1, 5), pick(1, 8)), 900 + n % 1000, filler(5, 22) FROM generate_series(1, ${parts}) n;
    INSERT INTO partsupp SELECT n / 4 + 1, ${supplierOf('(n / 4 + 1)', '(n % 4)', parts)}, pick(1, 9999),
      pick(100, 100000) * 0.01, filler(49, 198) FROM generate_series(0, ${4 * parts - 1}) n;
    ${insertOrders(0, parts * 7.5, parts)};
    ${INDEXES.split(';')
      .map((index) => `CREATE INDEX ON ${index};`)
      .join('')}`;
}

/** A hundredth of the papers' scale factor of 10. */
export async function loadTpch({ folder, quick, progress }: Session): Promise<Tpch> {
  const parts = quick ? 2400 : 20_000;
  const settings = {
    ...{ fsync: 'off', autovacuum: 'off', jit: 'off', max_parallel_workers_per_gather: 0 },
    // So that the clients' own processes do all of the I/O.
    ...{ bgwriter_lru_maxpages: 0, checkpoint_timeout: '1d' },
  };
  async function withSettings<T>(more: object, use: (server: Server) => Promise<T>): Promise<T> {
    const server = await startPostgres(join(folder, 'db'), { settings: { ...settings, ...more } });
    try {
      return await use(server);
    } finally {
      await server.stop();
    }
  }
  progress('loading TPC-H');
  const dataBytes = await withSettings({}, async (server) => {
    await server.query(load(parts));
    await server.query('VACUUM (FREEZE, ANALYZE)');
    const sql = 'SELECT sum(pg_total_relation_size(relid)) AS bytes FROM pg_stat_user_tables';
    return Number((await server.query(sql))[0].bytes);
  });
  return {
    dataBytes,
    parts,
    orders: parts * 7.5,
    withServer(poolShare, use) {
      const pool = `${Math.round((dataBytes * poolShare) / 1024)}kB`;
      // The least work_mem that there is stands for a few megabytes at full scale.
      return withSettings({ shared_buffers: pool, effective_cache_size: pool, work_mem: '64kB' }, use);
    },
  };
}
