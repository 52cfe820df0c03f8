import type pg from 'pg';
import type { Statement } from './explain.js';
import { FIRST_USER_OID } from './relations.js';

/** The privilege that a statement needs if it has this word in it. `share` is for FOR SHARE. */
const PRIVILEGES = { insert: 'INSERT', update: 'UPDATE', share: 'UPDATE', delete: 'DELETE' };
/** The server's default for max_locks_per_transaction. A higher setting is for the application's sake, not the agent's. */
const MOST_LOCKS = 64;

// Any word may be a name, so this finds more than the planner will, and never less. The recursion stops at the LIMIT.
const SAFETY_QUERY = `
  WITH RECURSIVE schemas AS (
    SELECT oid FROM pg_namespace WHERE nspname = ANY ($1::name[]) OR nspname IN ($2, 'public', 'pg_catalog')
  ), named AS (
    SELECT oid, relnamespace FROM pg_class
    WHERE relname = ANY ($1::name[]) AND relnamespace IN (TABLE schemas) AND relkind IN ('r', 'p', 'v', 'm', 'f')
  ), reach (catalogue, id) AS (
    (SELECT 'pg_class'::regclass::oid, oid FROM named
    UNION SELECT 'pg_proc'::regclass, oid FROM pg_proc
      WHERE proname = ANY ($1::name[]) AND pronamespace IN (TABLE schemas) AND oid >= ${FIRST_USER_OID}
    UNION SELECT 'pg_proc'::regclass, oprcode::oid FROM pg_operator JOIN pg_proc ON pg_proc.oid = oprcode
      WHERE pg_operator.oid >= ${FIRST_USER_OID} AND oprnamespace IN (TABLE schemas) AND strpos($3, oprname) > 0
        AND prolang NOT IN (SELECT oid FROM pg_language WHERE lanname IN ('c', 'internal')))
    UNION SELECT next.* FROM reach, LATERAL (
      SELECT catalogue, inhrelid FROM pg_inherits WHERE inhparent = id
      UNION ALL SELECT catalogue, indexrelid FROM pg_index WHERE indrelid = id
      UNION ALL SELECT refclassid, refobjid FROM pg_depend JOIN (
        SELECT tableoid, oid FROM pg_rewrite
          WHERE ev_class = id AND (SELECT relkind FROM pg_class WHERE oid = id) <> 'm'
        UNION ALL SELECT tableoid, oid FROM pg_policy WHERE polrelid = id
      ) rule ON classid = rule.tableoid AND objid = rule.oid
    ) next WHERE reach.catalogue = 'pg_class'::regclass
  ), bounded AS (SELECT * FROM reach LIMIT ${MOST_LOCKS} + 1)
  SELECT count(*) <= least(${MOST_LOCKS}, current_setting('max_locks_per_transaction')::int)
    AND bool_and(relkind IS DISTINCT FROM 'f' AND coalesce(lanname IN ('c', 'internal'), true))
    AND (SELECT bool_or(oid >= ${FIRST_USER_OID})
      AND bool_and(has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, privilege))
      FROM named, unnest($4::text[]) privilege) AS harmless
  FROM bounded
    LEFT JOIN pg_class ON catalogue = 'pg_class'::regclass AND pg_class.oid = id
    LEFT JOIN pg_proc ON catalogue = 'pg_proc'::regclass AND pg_proc.oid = id
    LEFT JOIN pg_language ON pg_language.oid = prolang`;

/**
 * Whether the agent may plan a statement. The planner locks every partition and index behind the tables and views
 * that it names, in a lock table that all sessions share. It may also call functions, whose reach cannot be seen, and
 * contact a foreign table's server. This asks the catalogue alone, and locks none of them.
 */
export async function isSafeToPlan(client: pg.Client, { text, names, user }: Statement): Promise<boolean> {
  const privileges = Object.entries(PRIVILEGES).flatMap(([word, privilege]) => (names.includes(word) ? privilege : []));
  const { rows } = await client.query(SAFETY_QUERY, [names, user, text, ['SELECT', ...privileges]]);
  return rows[0].harmless === true;
}
