import { codeOf } from '../../base/errors.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { INTERVALS_PER_CATALOGUE } from '../connection.js';
import { Schedule } from '../schedule.js';
import type { Troubles } from '../troubles.js';
import { withPostgres } from './connect.js';
import { Plans } from './plans.js';
import { type Relation, readRelations } from './relations.js';

const DATABASES = `SELECT oid::text, datname AS name,
  datallowconn AND NOT datistemplate AND has_database_privilege(oid, 'CONNECT') AS readable FROM pg_database`;
const NO_SUCH_DATABASE = '3D000';
/** With many databases, the rest wait for the next round rather than hold up the mapping of files. */
const ROUND_BUDGET_MS = 2000;

interface Database {
  name: string;
  readable: boolean;
  relations: ReadonlyMap<string, Relation>;
  /** The relations that had files when it was last read. */
  keysSeen: ReadonlySet<string>;
  /** Reads in a row that left files unnamed, as those of an open transaction are. */
  misses: number;
  readonly schedule: Schedule;
  readonly planSchedule: Schedule;
}

function isSameSet(a: ReadonlySet<string>, b: ReadonlySet<string>): boolean {
  return a.size === b.size && [...a].every((key) => b.has(key));
}

/** Names and priorities from a running PostgreSQL. What it last learned stands while the server is down. */
export class PostgresCatalogue {
  /** By oid, the one read longest ago first. */
  private readonly databases = new Map<string, Database>();
  private readonly schedule = new Schedule();
  private readonly plans = new Plans();
  private oidsSeen: ReadonlySet<string> = new Set();
  private reachable = false;

  constructor(
    private readonly config: DatabaseConfig,
    private readonly troubles: Troubles,
  ) {}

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
    if (this.schedule.isDue(intervalMs * (urgent ? 1 : INTERVALS_PER_CATALOGUE))) {
      this.oidsSeen = oids;
      this.reachable = false;
      await this.schedule.run(() => this.troubles.attempt('catalogue', () => this.listDatabases()));
    }
    const endMs = performance.now() + ROUND_BUDGET_MS;
    for (const [oid, database] of [...this.databases]) {
      const present = keys.get(oid);
      if (!this.reachable || performance.now() > endMs) return;
      if (!present || !database.readable || !database.schedule.isDue(this.waitMs(database, present))) continue;
      await database.schedule.run(() => this.read(database, present));
      this.databases.delete(oid);
      this.databases.set(oid, database);
    }
  }

  private waitMs({ keysSeen, misses }: Database, present: ReadonlySet<string>): number {
    if (!isSameSet(keysSeen, present)) return 0;
    return this.config.intervalMs * Math.min(INTERVALS_PER_CATALOGUE, misses > 0 ? 2 ** (misses - 1) : Infinity);
  }

  private async listDatabases(): Promise<void> {
    const list = (name: string) => withPostgres(this.config, name, (client) => client.query(DATABASES));
    const { rows } = await list('postgres').catch((error) => {
      if (codeOf(error) === NO_SUCH_DATABASE) return list('template1');
      throw error;
    });
    const listed = new Set(rows.map(({ oid }) => oid));
    for (const oid of this.databases.keys()) if (!listed.has(oid)) this.databases.delete(oid);
    for (const { oid, name, readable } of rows) {
      const database = this.databases.get(oid) ?? {
        relations: new Map(),
        keysSeen: new Set<string>(),
        misses: 0,
        schedule: new Schedule(),
        planSchedule: new Schedule(),
      };
      this.databases.set(oid, { ...database, name, readable });
    }
    this.reachable = true;
  }

  private async read(database: Database, present: ReadonlySet<string>): Promise<void> {
    const { name, planSchedule } = database;
    const { plans, intervalMs } = this.config;
    if (!isSameSet(database.keysSeen, present)) database.misses = 0;
    database.keysSeen = present;
    await this.troubles.attempt(`catalogue of ${name}`, () =>
      withPostgres(this.config, name, async (client) => {
        database.relations = await readRelations(client, name);
        if (!plans || !planSchedule.isDue(intervalMs * INTERVALS_PER_CATALOGUE)) return;
        await planSchedule.run(() => this.troubles.attempt('plans', () => this.plans.refresh(client, name)));
      }),
    );
    database.misses = [...present].every((key) => database.relations.has(key)) ? 0 : database.misses + 1;
  }
}
