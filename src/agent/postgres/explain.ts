import type pg from 'pg';
import type { GeneralStatement } from './literals.js';
import type { PlanNode } from './plan-priorities.js';

const PLANNABLE = /^(?:\s|\()*(?:select|with|insert|update|delete|merge)\b/i;

const SET_STATEMENT = `SELECT set_config('thermocline.statement', $1, false),
  set_config('thermocline.search_path', quote_ident($2) || ', public', false),
  set_config('statement_timeout', '1000', false)`;

// One message, so that no lock is held while the server waits for the agent. An error that PL/pgSQL catches is not
// logged. A generic plan ignores the arguments, which are unknown; pruning would still drop partitions by them.
const EXPLAIN = `BEGIN READ ONLY;
  SET LOCAL plan_cache_mode = force_generic_plan;
  SET LOCAL enable_partition_pruning = off;
  DO $$
  DECLARE
    nulls text;
    plan text;
  BEGIN
    PERFORM set_config('search_path', current_setting('thermocline.search_path'), true);
    EXECUTE pg_catalog.concat('PREPARE thermocline_plan AS ', pg_catalog.current_setting('thermocline.statement'));
    SET LOCAL search_path = pg_catalog;
    SELECT '(' || string_agg('NULL', ', ') || ')' INTO nulls
      FROM pg_prepared_statements, unnest(parameter_types) WHERE name = 'thermocline_plan';
    PERFORM set_config('search_path', current_setting('thermocline.search_path'), true);
    EXECUTE pg_catalog.concat('EXPLAIN (VERBOSE, FORMAT JSON) EXECUTE thermocline_plan', nulls) INTO plan;
    PERFORM pg_catalog.set_config('thermocline.plan', plan, true);
  EXCEPTION WHEN OTHERS OR query_canceled THEN
    NULL;
  END $$;
  SELECT pg_catalog.current_setting('thermocline.plan', true) AS plan;
  ROLLBACK; DEALLOCATE ALL; RESET statement_timeout`;

export interface Statement extends GeneralStatement {
  /** Who ran it. Unqualified names are looked for in that user's schema, then in public. */
  readonly user: string;
}

export function isPlannable({ text }: GeneralStatement): boolean {
  return PLANNABLE.test(text);
}

/**
 * The plan of someone's statement, or undefined if it cannot be planned here. The statement is never run: it is only
 * prepared, and explained without ANALYZE, in a read-only transaction that is rolled back.
 */
export async function explain(client: pg.Client, { text, user }: Statement): Promise<PlanNode | undefined> {
  await client.query(SET_STATEMENT, [text, user]);
  const results: pg.QueryResult[] = [await client.query(EXPLAIN)].flat();
  const plan = results.find(({ command }) => command === 'SELECT')?.rows[0].plan;
  return plan ? JSON.parse(plan)[0]?.Plan : undefined;
}
