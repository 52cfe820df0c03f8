import type pg from 'pg';
import { codeOf, UserError } from '../../base/errors.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { Backoff } from '../backoff.js';
import { INTERVALS_PER_CATALOGUE } from '../connection.js';
import type { ProblemLog } from '../problem-log.js';
import { Schedule } from '../schedule.js';
import { withPostgres } from './connect.js';
import { Plans } from './plans.js';
import { type Relation, readRelations } from './relations.js';

const DATABASES = `SELECT oid::text, datname AS name,
  datallowconn AND NOT datistemplate AND datconnlimit NOT IN (0, -2) AND has_database_privilege(oid, 'CONNECT') AS readable
  FROM pg_database`;
const UNSAFE_SETTINGS = "SELECT name FROM pg_settings WHERE name IN ('fsync', 'full_page_writes') AND setting = 'off'";
/** The database does not exist, or is closed to the role. */
const CANNOT_CONNECT = ['3D000', '42501'];
/** With many databases, the rest wait for the next round rather than hold up the mapping of files. */
const ROUND_BUDGET_MS = 2000;

interface Database {
  name: string;
  readable: boolean;
  relations: ReadonlyMap<string, Relation>;
  /** The relations that had files when it was last read. */
  keysSeen: ReadonlySet<string>;
  /** Reads in a row that left files unnamed, as those of an open transaction are. */
  incompleteReads: number;
  readonly schedule: Schedule;
  readonly backoff: Backoff;
  readonly planSchedule: Schedule;
  readonly planBackoff: Backoff;
}

function isSameSet(a: ReadonlySet<string>, b: ReadonlySet<string>): boolean {
  return a.size === b.size && [...a].every((key) => b.has(key));
}

function unsafeSettings(names: readonly string[]): UserError {
  return new UserError(
    `A power cut can corrupt the database, with ${names.join(' and ')} off.`,
    `Set ${names.join(' and ')} to on: like a disk, the cache may lose what is not flushed, and tear a page.`,
  );
}

/** Names and priorities from a running PostgreSQL. What it last learned stands while the server is down. */
export class PostgresCatalogue {
  /** By oid, the one read longest ago first. */
  private readonly databases = new Map<string, Database>();
  private readonly schedule = new Schedule();
  /** Over all databases, so that a thousand of them keep the server no busier than one. */
  private readonly rounds = new Schedule();
  private readonly backoff: Backoff;
  /** Where to ask for the list of databases. */
  private readonly maintenanceDatabases = ['postgres', 'template1'];
  private readonly plans = new Plans();
  private oidsSeen: ReadonlySet<string> = new Set();
  private reachable = false;

  constructor(
    private readonly config: DatabaseConfig,
    private readonly problems: ProblemLog,
  ) {
    this.backoff = new Backoff(config);
  }

  databaseName(oid: string): string | undefined {
    return this.databases.get(oid)?.name;
  }

  relationOf(databaseOid: string, key: string): Relation | undefined {
    const relation = this.databases.get(databaseOid)?.relations.get(key);
    const priority = relation && this.plans.priorityOf(relation.role.object);
    return relation && priority !== undefined ? { ...relation, role: { ...relation.role, priority } } : relation;
  }

  /** `keys`: by database oid, the relations that have files now. */
  async refresh(keys: ReadonlyMap<string, ReadonlySet<string>>): Promise<void> {
    const { intervalMs } = this.config;
    const oids = new Set(keys.keys());
    const urgent = !this.reachable || !isSameSet(oids, this.oidsSeen);
    if (this.backoff.isDue() && this.schedule.isDue(intervalMs * (urgent ? 1 : INTERVALS_PER_CATALOGUE))) {
      this.oidsSeen = oids;
      this.reachable = false;
      await this.schedule.run(() =>
        this.problems.attempt('catalogue', () => this.backoff.run(() => this.listDatabases())),
      );
    }
    if (this.reachable && this.rounds.isDue(0)) await this.rounds.run(() => this.readDue(keys));
  }

  private async readDue(keys: ReadonlyMap<string, ReadonlySet<string>>): Promise<void> {
    const endMs = performance.now() + ROUND_BUDGET_MS;
    for (const [oid, database] of [...this.databases]) {
      const present = keys.get(oid);
      if (!this.reachable || performance.now() > endMs) return;
      if (!present || !database.readable || !database.backoff.isDue()) continue;
      if (!database.schedule.isDue(this.waitMs(database, present))) continue;
      await database.schedule.run(() => this.read(database, present));
      this.databases.delete(oid);
      this.databases.set(oid, database);
    }
  }

  private waitMs({ keysSeen, incompleteReads }: Database, present: ReadonlySet<string>): number {
    if (!isSameSet(keysSeen, present)) return 0;
    return (
      this.config.intervalMs *
      Math.min(INTERVALS_PER_CATALOGUE, incompleteReads > 0 ? 2 ** (incompleteReads - 1) : Infinity)
    );
  }

  private async listDatabases(): Promise<void> {
    const ask = () =>
      withPostgres(this.config, this.maintenanceDatabases[0], async (client) => ({
        rows: (await client.query(DATABASES)).rows,
        unsafe: (await client.query(UNSAFE_SETTINGS)).rows.map(({ name }) => name),
      }));
    const { rows, unsafe } = await ask().catch((error) => {
      if (!CANNOT_CONNECT.includes(codeOf(error) ?? '')) throw error;
      this.maintenanceDatabases.reverse();
      return ask();
    });
    this.problems.update('settings', unsafe.length > 0 && unsafeSettings(unsafe));
    const listed = new Set(rows.map(({ oid }) => oid));
    for (const oid of this.databases.keys()) if (!listed.has(oid)) this.databases.delete(oid);
    for (const { oid, name, readable } of rows) {
      const database = this.databases.get(oid) ?? {
        relations: new Map(),
        keysSeen: new Set<string>(),
        incompleteReads: 0,
        schedule: new Schedule(),
        backoff: new Backoff(this.config),
        planSchedule: new Schedule(),
        planBackoff: new Backoff(this.config),
      };
      this.databases.set(oid, { ...database, name, readable });
    }
    this.reachable = true;
  }

  private async read(database: Database, present: ReadonlySet<string>): Promise<void> {
    const { name, backoff, planSchedule, planBackoff } = database;
    const { plans, intervalMs } = this.config;
    if (!isSameSet(database.keysSeen, present)) database.incompleteReads = 0;
    database.keysSeen = present;
    const readCatalogue = async (client: pg.Client): Promise<void> => {
      database.relations = await readRelations(client, name);
      if (!plans || !planBackoff.isDue() || !planSchedule.isDue(intervalMs * INTERVALS_PER_CATALOGUE)) return;
      const refresh = () => planBackoff.run(() => this.plans.refresh(client, name));
      await planSchedule.run(() => this.problems.attempt(`plans of ${name}`, refresh));
    };
    try {
      await backoff.run(() => withPostgres(this.config, name, readCatalogue));
      this.problems.clear(`catalogue of ${name}`);
    } catch (error) {
      this.problems.report(`catalogue of ${name}`, error);
      // If the cause is the server's or the role's, one attempt finds that out for all its databases.
      this.reachable = false;
    }
    database.incompleteReads = [...present].every((key) => database.relations.has(key))
      ? 0
      : database.incompleteReads + 1;
  }
}
