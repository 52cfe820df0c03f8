import pg from 'pg';
import { UserError } from '../../base/errors.js';
import { explain, isPlannable, type Statement } from './explain.js';
import { accessesOf, type PlanAccess, prioritiesOf } from './plan-priorities.js';

const HEAVIEST_STATEMENTS = 32;
const LONGEST_STATEMENT = 65_536;
/** Planning stops for this round after so long. The heaviest statements come first. */
const PLANNING_BUDGET_MS = 2000;
/** An access counts for this long after it was last seen in a plan. */
const MEMORY_MS = 3_600_000;

interface Candidate extends Statement {
  readonly database: string;
}

const ROLE = `SELECT rolsuper, (SELECT extnamespace::regnamespace::text FROM pg_extension
  WHERE extname = 'pg_stat_statements') AS statements_schema FROM pg_roles WHERE rolname = current_user`;

const RUNNING = `SELECT datname AS database, usename AS user, query AS text FROM pg_stat_activity
  WHERE datname = current_database() AND backend_type = 'client backend' AND usename <> current_user
  ORDER BY state = 'active' DESC, query_start LIMIT ${HEAVIEST_STATEMENTS}`;

function heaviestIn(schema: string): string {
  return `SELECT datname AS database, pg_get_userbyid(userid) AS user, query AS text
    FROM ${schema}.pg_stat_statements JOIN pg_database ON pg_database.oid = dbid
    WHERE pg_get_userbyid(userid) <> current_user AND length(query) <= ${LONGEST_STATEMENT} AND queryid IS NOT NULL
    ORDER BY shared_blks_read DESC, shared_blks_hit DESC LIMIT ${HEAVIEST_STATEMENTS}`;
}

/** Priorities from the plans of a server's heaviest statements or, without pg_stat_statements, its current ones. */
export class Plans {
  private priorities = new Map<string, number>();
  /** Of all databases: the extension shows them all, in whichever one it is installed. */
  private heaviest: { readonly from: string; readonly statements: readonly Candidate[] } | undefined;
  private readonly seen = new Map<string, PlanAccess & { readonly atMs: number }>();

  priorityOf(object: string): number | undefined {
    return this.priorities.get(object);
  }

  async refresh(client: pg.Client, database: string): Promise<void> {
    const statements = await this.statementsOf(client, database);
    const atMs = performance.now();
    for (const statement of statements.filter(({ text }) => isPlannable(text))) {
      if (performance.now() - atMs > PLANNING_BUDGET_MS) break;
      const plan = await explain(client, statement);
      for (const access of plan ? accessesOf(database, plan) : []) {
        this.seen.set(`${access.level} ${access.object}`, { ...access, atMs });
      }
    }
    for (const [key, access] of this.seen) if (atMs - access.atMs > MEMORY_MS) this.seen.delete(key);
    this.priorities = prioritiesOf([...this.seen.values()]);
  }

  private async statementsOf(client: pg.Client, database: string): Promise<readonly Candidate[]> {
    const [{ rolsuper, statements_schema }] = (await client.query(ROLE)).rows;
    // The planner evaluates immutable functions of constants, and anyone can declare a function immutable.
    if (rolsuper) {
      throw new UserError(
        "Plans are not read as a superuser, because planning can call other users' functions.",
        'Connect as a role with only pg_read_all_stats and pg_read_all_data, or set plans = false.',
      );
    }
    if (this.heaviest?.from === database) this.heaviest = undefined;
    if (statements_schema) {
      try {
        this.heaviest = { from: database, statements: (await client.query(heaviestIn(statements_schema))).rows };
      } catch (error) {
        // The extension can be installed without its library being loaded.
        if (!(error instanceof pg.DatabaseError)) throw error;
      }
    }
    return this.heaviest?.statements.filter((one) => one.database === database) ?? (await client.query(RUNNING)).rows;
  }
}
