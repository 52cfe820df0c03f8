import pg from 'pg';
import { withoutLiterals } from './literals.js';
import type { PlanNode } from './plan-priorities.js';

const PREPARED = 'thermocline_plan';
const PLANNABLE = /^(?:\s|\(|--.*\n|\/\*(?:[^*]|\*(?!\/))*\*\/)*(?:select|with|insert|update|delete|merge)\b/i;

// A generic plan ignores the arguments, which are unknown. Pruning would still drop partitions by them.
const BEGIN = `BEGIN READ ONLY;
  SET LOCAL plan_cache_mode = force_generic_plan;
  SET LOCAL enable_partition_pruning = off;
  SET LOCAL statement_timeout = 1000`;

export interface Statement {
  readonly text: string;
  /** Who ran it. Unqualified names are looked for in that user's schema, then in public. */
  readonly user: string;
}

export function isPlannable(text: string): boolean {
  return PLANNABLE.test(text);
}

/**
 * The plan of someone's statement, or undefined if it cannot be planned here. The statement is never run: it is only
 * prepared, by a protocol message that takes one statement alone, and explained without ANALYZE, in a read-only
 * transaction that is rolled back.
 */
export async function explain(client: pg.Client, { text, user }: Statement): Promise<PlanNode | undefined> {
  const general = withoutLiterals(text);
  if (general === undefined) return undefined;
  try {
    await client.query(`${BEGIN}; SET LOCAL search_path = ${pg.escapeIdentifier(user)}, public`);
    await client.query({ text: `PREPARE ${PREPARED} AS ${general}`, queryMode: 'extended' } as pg.QueryConfig);
    const prepared = await client.query(
      'SELECT parameter_types::pg_catalog.text[] FROM pg_catalog.pg_prepared_statements',
    );
    const nulls = prepared.rows[0].parameter_types.map(() => 'NULL').join(', ');
    const explained = await client.query(`EXPLAIN (VERBOSE, FORMAT JSON) EXECUTE ${PREPARED}${nulls && `(${nulls})`}`);
    return explained.rows[0]['QUERY PLAN'][0]?.Plan;
  } catch (error) {
    if (error instanceof pg.DatabaseError) return undefined;
    throw error;
  } finally {
    await client.query('ROLLBACK; DEALLOCATE ALL');
  }
}
