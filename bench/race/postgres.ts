import pg from 'pg';
import { MIB } from '../../src/base/units.js';
import { type PostgresOptions, startPostgres } from '../../test/support/postgres.js';
import { runTool } from '../../test/support/run.js';
import { asUser } from '../../test/support/server-process.js';
import type { Client, Database, Server } from './database.js';
import { COLUMNS } from './orders.js';

/** What the server's processes take of its cgroup, beside their caches. */
const PROCESS_BYTES = 32 * MIB;

const SCHEMA = `
  CREATE TABLE orders (${COLUMNS}) WITH (fillfactor = 90);
  CREATE TABLE payments (id bigserial PRIMARY KEY, order_id bigint, cents int, paid timestamp);
  CREATE FUNCTION pay(a bigint, b bigint, c bigint, d bigint, listed bigint, paid bigint, cents int) RETURNS void AS $$
  BEGIN
    PERFORM note FROM orders WHERE id = a;
    PERFORM note FROM orders WHERE id = b;
    PERFORM note FROM orders WHERE id = c;
    PERFORM note FROM orders WHERE id = d;
    PERFORM sum(total) FROM orders WHERE id BETWEEN listed AND listed + 19;
    UPDATE orders SET state = 'paid', total = cents / 100.0 WHERE id = paid;
    INSERT INTO payments (order_id, cents, paid) VALUES (paid, cents, now());
  END $$ LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
    SET max_parallel_workers_per_gather = 0 SET jit = off`;

async function connect(connection: pg.ClientConfig): Promise<Client> {
  const client = new pg.Client(connection);
  // The query in flight reports it.
  client.on('error', () => {});
  await client.connect();
  return {
    transact: (values) => client.query({ name: 'pay', text: 'SELECT pay($1, $2, $3, $4, $5, $6, $7)', values }),
    close: () => void client.end(),
  };
}

async function start(dataFolder: string, options: PostgresOptions): Promise<Server & { stop(): Promise<void> }> {
  const server = await startPostgres(dataFolder, options);
  const valueFrom = async (sql: string): Promise<string> => (await server.query(`SELECT ${sql} AS value`))[0].value;
  return {
    ...server,
    connect: () => connect(server.connection),
    tableBytes: async () => Number(await valueFrom("pg_total_relation_size('orders')")),
    lastCheckpoint: () => valueFrom('(pg_control_checkpoint()).checkpoint_lsn'),
  };
}

export const postgres: Database = {
  title: 'PostgreSQL',

  async create(dataFolder, fill): Promise<void> {
    const settings = { fsync: 'off', wal_level: 'minimal', max_wal_senders: 0, max_wal_size: '64MB' };
    const server = await start(dataFolder, { settings });
    try {
      await server.query(SCHEMA);
      await fill(server);
      await server.query('VACUUM (FREEZE, ANALYZE)');
    } finally {
      await server.stop();
    }
    // Segments of the usual size would make the log half as large as the cache.
    const [file, ...args] = asUser('postgres', ['pg_resetwal', '--wal-segsize=1', dataFolder]);
    await runTool(file, args, { cwd: '/' });
  },

  start(dataFolder, { dataBytes, memoryBytes: allBytes }, memoryBytes): Promise<Server> {
    const logSize = `${Math.round(dataBytes / 20 / MIB)}MB`;
    const settings = {
      shared_buffers: `${Math.round((0.4 * allBytes) / MIB)}MB`,
      min_wal_size: logSize,
      max_wal_size: logSize,
      checkpoint_timeout: '30s',
    };
    return start(dataFolder, { settings, memoryBytes: PROCESS_BYTES + memoryBytes });
  },
};
