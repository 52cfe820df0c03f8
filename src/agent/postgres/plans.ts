import { createHash } from 'node:crypto';
import type pg from 'pg';
import { UserError } from '../../base/errors.js';
import { explain, isPlannable } from './explain.js';
import { generalise } from './literals.js';
import { accessesOf, type PlanAccess, prioritiesOf } from './plan-priorities.js';
import { isSafeToPlan } from './safe-to-plan.js';

const HEAVIEST_STATEMENTS = 32;
const LONGEST_STATEMENT = 65_536;
/** Planning stops for this round after so long. DROP DATABASE waits five seconds for other sessions, then fails. */
const PLANNING_BUDGET_MS = 1000;
/** An access counts for this long after it was last seen in a plan. */
const RETENTION_MS = 3_600_000;
/** The delay before a statement is planned again, which doubles each time. */
const DELAYS_MS = {
  planned: { first: 30_000, longest: RETENTION_MS / 2 },
  failed: { first: RETENTION_MS, longest: 24 * RETENTION_MS },
};
const MOST_REMEMBERED = 10_000;

interface Candidate {
  readonly database: string;
  readonly user: string;
  readonly text: string;
}

// pg_stat_statements can be installed without its library being loaded, or in a schema that is closed to the agent.
const ROLE = `SELECT rolsuper,
  (SELECT has_language_privilege(oid, 'USAGE') FROM pg_language WHERE lanname = 'plpgsql') AS has_plpgsql,
  (SELECT extnamespace::regnamespace::text FROM pg_extension
    JOIN pg_class ON relnamespace = extnamespace AND relname = extname
    WHERE extname = 'pg_stat_statements' AND EXISTS (SELECT FROM pg_settings WHERE name = 'pg_stat_statements.max')
      AND has_schema_privilege(extnamespace, 'USAGE') AND has_table_privilege(pg_class.oid, 'SELECT')
  ) AS statements_schema FROM pg_roles WHERE rolname = current_user`;

// A text that fills its buffer, to within one character, was cut off.
const RUNNING = `SELECT datname AS database, usename AS user, query AS text FROM pg_stat_activity
  WHERE datname = current_database() AND backend_type = 'client backend' AND usename <> current_user
    AND octet_length(query) < least(${LONGEST_STATEMENT}, pg_size_bytes(current_setting('track_activity_query_size')) - 4)
  ORDER BY state = 'active' DESC, query_start LIMIT ${HEAVIEST_STATEMENTS}`;

function heaviestIn(schema: string): string {
  return `SELECT datname AS database, pg_get_userbyid(userid) AS user, query AS text
    FROM ${schema}.pg_stat_statements JOIN pg_database ON pg_database.oid = dbid
    WHERE pg_get_userbyid(userid) <> current_user AND length(query) <= ${LONGEST_STATEMENT} AND queryid IS NOT NULL
    ORDER BY shared_blks_read DESC, shared_blks_hit DESC LIMIT ${HEAVIEST_STATEMENTS}`;
}

/** Sessions' statements that differ only in their numbers are one. */
function keyOf({ database, user, text }: Candidate): string {
  return createHash('sha256')
    .update(JSON.stringify([database, user, text.replace(/\b\d+\b/g, '0')]))
    .digest('base64');
}

/** Priorities from the plans of a server's heaviest statements or, without pg_stat_statements, its current ones. */
export class Plans {
  private priorities = new Map<string, number>();
  /** Of all databases: the extension shows them all, in whichever one it is installed. */
  private heaviest: { readonly from: string; readonly atMs: number; readonly statements: Candidate[] } | undefined;
  private readonly seen = new Map<string, PlanAccess & { readonly atMs: number }>();
  /** By `keyOf`, the one tried longest ago first. */
  private readonly tried = new Map<string, { readonly delayMs: number; readonly dueMs: number }>();

  priorityOf(object: string): number | undefined {
    return this.priorities.get(object);
  }

  async refresh(client: pg.Client, database: string): Promise<void> {
    const candidates = await this.statementsOf(client, database);
    const atMs = performance.now();
    for (const candidate of candidates) {
      if (performance.now() - atMs > PLANNING_BUDGET_MS) break;
      for (const access of await this.accessesOf(client, candidate)) {
        this.seen.set(`${access.level} ${access.object}`, { ...access, atMs });
      }
    }
    for (const [key, access] of this.seen) if (atMs - access.atMs > RETENTION_MS) this.seen.delete(key);
    this.priorities = prioritiesOf([...this.seen.values()]);
  }

  private async accessesOf(client: pg.Client, candidate: Candidate): Promise<PlanAccess[]> {
    const general = generalise(candidate.text);
    if (!general || !isPlannable(general)) return [];
    const key = keyOf({ ...candidate, text: general.text });
    const { delayMs = 0, dueMs = 0 } = this.tried.get(key) ?? {};
    if (performance.now() < dueMs) return [];
    // Noted beforehand, so that a statement that costs the agent its connection is postponed too.
    this.postpone(key, delayMs, DELAYS_MS.failed);
    const statement = { ...general, user: candidate.user };
    const plan = (await isSafeToPlan(client, statement)) && (await explain(client, statement));
    if (!plan) return [];
    this.postpone(key, delayMs, DELAYS_MS.planned);
    return accessesOf(candidate.database, plan);
  }

  private postpone(key: string, lastMs: number, { first, longest }: typeof DELAYS_MS.failed): void {
    const delayMs = Math.min(longest, Math.max(first, 2 * lastMs));
    this.tried.delete(key);
    this.tried.set(key, { delayMs, dueMs: performance.now() + delayMs });
    const [oldest] = this.tried.keys();
    if (this.tried.size > MOST_REMEMBERED) this.tried.delete(oldest);
  }

  private async statementsOf(client: pg.Client, database: string): Promise<readonly Candidate[]> {
    const [{ rolsuper, has_plpgsql, statements_schema }] = (await client.query(ROLE)).rows;
    // The planner evaluates immutable functions of constants, and anyone can declare a function immutable.
    if (rolsuper) {
      throw new UserError(
        "Plans are not read as a superuser, because planning can call other users' functions.",
        'Connect as a role that has only pg_read_all_stats and may SELECT from the tables, or set plans = false.',
      );
    }
    if (!has_plpgsql) {
      throw new UserError(
        `Plans are not read in ${database}, where the agent may not use PL/pgSQL.`,
        'Grant it USAGE ON LANGUAGE plpgsql, or set plans = false.',
      );
    }
    const atMs = performance.now();
    // Reading the extension loads every statement's text, so one database does it for all.
    if (this.heaviest && (this.heaviest.from === database || atMs - this.heaviest.atMs > RETENTION_MS)) {
      this.heaviest = undefined;
    }
    if (statements_schema && !this.heaviest) {
      this.heaviest = { from: database, atMs, statements: (await client.query(heaviestIn(statements_schema))).rows };
    }
    return this.heaviest?.statements.filter((one) => one.database === database) ?? (await client.query(RUNNING)).rows;
  }
}
