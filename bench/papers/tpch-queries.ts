// The 22 queries of TPC-H, over the codes of tpch.ts. Each keeps its joins, filters and grouping; its output is cut short.
import type { Random } from '../../src/base/random.js';

const REVENUE = 'sum(l_extendedprice * (1 - l_discount))';
const LINES_OF_ORDERS = 'orders JOIN lineitem ON l_orderkey = o_orderkey';
const SUPPLIER = 'JOIN supplier ON s_suppkey = l_suppkey';
const CUSTOMER = 'JOIN customer ON c_custkey = o_custkey';
const PART = 'JOIN part ON p_partkey = l_partkey';
const OFFERS = 'partsupp JOIN supplier ON s_suppkey = ps_suppkey JOIN nation ON n_nationkey = s_nationkey';

/** `month` counts from January 1992. */
export function during(column: string, month: number, months: number): string {
  const start = (it: number): string => `date '${1992 + Math.floor(it / 12)}-${(it % 12) + 1}-1'`;
  return `${column} >= ${start(month)} AND ${column} < ${start(month + months)}`;
}

/** What the TAC paper changes in a query: a further filter, or its dates of shipping. */
export interface Variation {
  readonly filter?: string;
  readonly shipped?: string;
}

/** Query `number`, with parameters drawn afresh. */
export function tpchQuery(number: number, random: Random, { filter = 'true', shipped }: Variation = {}): string {
  const pick = (least: number, most: number): number => least + random.below(most - least + 1);
  const [nation, region, year, month] = [pick(0, 24), pick(0, 4), 12 * pick(1, 5), pick(12, 69)];
  const [brand, colour, day] = [`p_brand = '${pick(1, 25)}'`, `color${pick(10, 101)}.`, `date '1995-3-${pick(1, 31)}'`];
  const inRegion = `JOIN region ON r_regionkey = n_regionkey AND r_name = '${region}'`;
  const pair = `('${nation}', '${(nation + pick(1, 24)) % 25}')`;
  const stockValue = `sum(ps_supplycost * ps_availqty)`;
  const shipments = (container: number): string => `(p_brand = '${pick(1, 25)}' AND p_container LIKE '${container}%'
    AND l_quantity BETWEEN ${10 * container - 5} AND ${10 * container + 5} AND p_size <= ${5 * container})`;
  const areaCodes = `left(c_phone, 2) IN (${Array.from({ length: 7 }, (_, it) => `'${10 + ((nation + it) % 25)}'`)})`;
  const others = 'SELECT FROM lineitem other WHERE other.l_orderkey = l.l_orderkey AND other.l_suppkey <> l.l_suppkey';
  return [
    `SELECT ${REVENUE} FROM lineitem WHERE ${shipped ?? `l_shipdate <= date '1998-12-1' - ${pick(60, 120)}`}
      GROUP BY l_returnflag, l_linestatus`,
    `SELECT s_name, p_mfgr FROM ${OFFERS} ${inRegion} JOIN part ON p_partkey = ps_partkey
      WHERE ${filter} AND p_size = ${pick(1, 50)} AND p_type LIKE '__${pick(1, 5)}%' AND ps_supplycost =
      (SELECT min(ps_supplycost) FROM ${OFFERS} ${inRegion} WHERE ps_partkey = p_partkey) ORDER BY s_acctbal LIMIT 100`,
    `SELECT ${REVENUE} FROM ${LINES_OF_ORDERS} ${CUSTOMER} WHERE c_mktsegment = '${pick(1, 5)}'
      AND o_orderdate < ${day} AND l_shipdate > ${day} GROUP BY l_orderkey, o_orderdate ORDER BY 1 DESC LIMIT 10`,
    `SELECT count(*) FROM orders WHERE ${during('o_orderdate', month, 3)} AND EXISTS
      (SELECT FROM lineitem WHERE l_orderkey = o_orderkey AND l_commitdate < l_receiptdate) GROUP BY o_orderpriority`,
    `SELECT ${REVENUE} FROM ${LINES_OF_ORDERS} ${CUSTOMER} ${SUPPLIER} AND s_nationkey = c_nationkey
      JOIN nation ON n_nationkey = s_nationkey ${inRegion}
      WHERE ${filter === 'true' ? during('o_orderdate', year, 12) : filter} GROUP BY n_name`,
    `SELECT ${REVENUE} FROM lineitem WHERE ${shipped ?? during('l_shipdate', year, 12)}
      AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24`,
    `SELECT ${REVENUE} FROM ${LINES_OF_ORDERS} ${CUSTOMER} ${SUPPLIER} JOIN nation a ON a.n_nationkey = s_nationkey
      JOIN nation b ON b.n_nationkey = c_nationkey WHERE a.n_name IN ${pair} AND b.n_name IN ${pair}
      AND a.n_name <> b.n_name AND ${during('l_shipdate', 36, 24)} GROUP BY a.n_name, extract(year FROM l_shipdate)`,
    `SELECT ${REVENUE} FILTER (WHERE s_nationkey = ${nation}) FROM ${LINES_OF_ORDERS} ${CUSTOMER} ${SUPPLIER} ${PART}
      JOIN nation ON n_nationkey = c_nationkey ${inRegion} WHERE ${during('o_orderdate', 36, 24)}
      AND p_type = '${pick(1, 6)}${pick(1, 5)}${pick(1, 5)}' GROUP BY extract(year FROM o_orderdate)`,
    `SELECT ${REVENUE} - sum(ps_supplycost * l_quantity) FROM ${LINES_OF_ORDERS} ${SUPPLIER} ${PART}
      JOIN partsupp ON ps_partkey = l_partkey AND ps_suppkey = l_suppkey JOIN nation ON n_nationkey = s_nationkey
      WHERE ${filter} AND p_name LIKE '%${colour}%' GROUP BY n_name, extract(year FROM o_orderdate)`,
    `SELECT ${REVENUE} FROM ${LINES_OF_ORDERS} ${CUSTOMER} JOIN nation ON n_nationkey = c_nationkey
      WHERE ${during('o_orderdate', pick(13, 36), 3)} AND l_returnflag = 'R'
      GROUP BY c_custkey, c_name, c_acctbal, c_phone, n_name, c_address, c_comment ORDER BY 1 DESC LIMIT 20`,
    `SELECT ${stockValue} FROM ${OFFERS} WHERE ${filter} AND n_name = '${nation}' GROUP BY ps_partkey HAVING
      ${stockValue} > (SELECT ${stockValue} * 0.001 FROM ${OFFERS} WHERE ${filter} AND n_name = '${nation}') ORDER BY 1`,
    `SELECT max(o_orderpriority) FROM ${LINES_OF_ORDERS} WHERE l_shipmode IN ('${pick(1, 3)}', '${pick(4, 7)}')
      AND l_shipdate < l_commitdate AND l_commitdate < l_receiptdate AND ${during('l_receiptdate', year, 12)}
      GROUP BY l_shipmode`,
    `SELECT count(*) FROM (SELECT count(o_orderkey) AS placed FROM customer LEFT JOIN orders ON o_custkey = c_custkey
      AND o_comment NOT LIKE '%${pick(100, 999)}%' GROUP BY c_custkey) counts GROUP BY placed`,
    `SELECT ${REVENUE} FILTER (WHERE p_type LIKE '6%') FROM lineitem ${PART}
      WHERE ${shipped ?? during('l_shipdate', month, 1)}`,
    `WITH sold AS (SELECT l_suppkey, ${REVENUE} AS total FROM lineitem
      WHERE ${shipped ?? during('l_shipdate', month, 3)} GROUP BY l_suppkey)
      SELECT s_name FROM sold ${SUPPLIER} WHERE total = (SELECT max(total) FROM sold)`,
    `SELECT count(DISTINCT ps_suppkey) FROM partsupp JOIN part ON p_partkey = ps_partkey WHERE NOT ${brand}
      AND p_type NOT LIKE '${pick(1, 6)}${pick(1, 5)}%' AND p_size BETWEEN ${nation + 1} AND ${nation + 8}
      AND ps_suppkey NOT IN (SELECT s_suppkey FROM supplier WHERE s_comment LIKE '%abcd%')
      GROUP BY p_brand, p_type, p_size ORDER BY 1 DESC`,
    `SELECT sum(l_extendedprice) FROM lineitem ${PART}
      WHERE ${filter === 'true' ? `${brand} AND p_container = '${pick(1, 5)}${pick(1, 8)}'` : filter}
      AND l_quantity < (SELECT 0.2 * avg(l_quantity) FROM lineitem WHERE l_partkey = p_partkey)`,
    `SELECT sum(l_quantity) FROM ${LINES_OF_ORDERS} ${CUSTOMER} WHERE o_orderkey IN
      (SELECT l_orderkey FROM lineitem GROUP BY l_orderkey HAVING sum(l_quantity) > ${pick(312, 315)})
      GROUP BY c_name, c_custkey, o_orderkey, o_orderdate, o_totalprice ORDER BY o_totalprice DESC LIMIT 100`,
    `SELECT ${REVENUE} FROM lineitem ${PART} WHERE l_shipmode IN ('1', '2') AND l_shipinstruct = '1'
      AND (${[1, 2, 3].map(shipments).join(' OR ')})`,
    `SELECT s_name FROM supplier JOIN nation ON n_nationkey = s_nationkey WHERE n_name = '${nation}' AND s_suppkey IN
      (SELECT ps_suppkey FROM partsupp WHERE ps_partkey IN (SELECT p_partkey FROM part WHERE p_name LIKE '${colour}%')
      AND ps_availqty > (SELECT 0.5 * sum(l_quantity) FROM lineitem WHERE l_partkey = ps_partkey
      AND l_suppkey = ps_suppkey AND ${during('l_shipdate', year, 12)})) ORDER BY 1`,
    `SELECT count(*) FROM orders JOIN lineitem l ON l_orderkey = o_orderkey ${SUPPLIER}
      JOIN nation ON n_nationkey = s_nationkey WHERE n_name = '${nation}' AND o_orderstatus = 'F'
      AND l_receiptdate > l_commitdate AND EXISTS (${others})
      AND NOT EXISTS (${others} AND other.l_receiptdate > other.l_commitdate) GROUP BY s_name ORDER BY 1 DESC LIMIT 100`,
    `SELECT sum(c_acctbal) FROM customer WHERE ${areaCodes}
      AND c_acctbal > (SELECT avg(c_acctbal) FROM customer WHERE c_acctbal > 0 AND ${areaCodes})
      AND NOT EXISTS (SELECT FROM orders WHERE o_custkey = c_custkey) GROUP BY left(c_phone, 2)`,
  ][number - 1];
}
