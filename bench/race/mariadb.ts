import mysql from 'mysql2/promise';
import { formatSize, MIB } from '../../src/base/units.js';
import { startMariadb } from '../../test/support/mariadb.js';
import type { Client, Database, Server } from './database.js';
import { COLUMNS } from './orders.js';

const SCHEMA = `
  CREATE TABLE orders (${COLUMNS});
  CREATE TABLE payments (id bigint AUTO_INCREMENT PRIMARY KEY, order_id bigint, cents int, paid timestamp);
  CREATE PROCEDURE pay(a bigint, b bigint, c bigint, d bigint, listed bigint, paid_id bigint, amount int)
  BEGIN
    DECLARE seen varchar(400);
    START TRANSACTION;
    SELECT note INTO seen FROM orders WHERE id = a;
    SELECT note INTO seen FROM orders WHERE id = b;
    SELECT note INTO seen FROM orders WHERE id = c;
    SELECT note INTO seen FROM orders WHERE id = d;
    SELECT sum(total) INTO seen FROM orders WHERE id BETWEEN listed AND listed + 19;
    UPDATE orders SET state = 'paid', total = amount / 100 WHERE id = paid_id;
    INSERT INTO payments (order_id, cents, paid) VALUES (paid_id, amount, now());
    COMMIT;
  END`;

const TABLE_BYTES = "SELECT file_size FROM information_schema.innodb_sys_tablespaces WHERE name = 'sbtest/orders'";
const CHECKPOINT =
  "SELECT variable_value FROM information_schema.global_status WHERE variable_name = 'innodb_lsn_last_checkpoint'";

interface Started extends Server {
  numberFrom(sql: string): Promise<number>;
  stop(): Promise<void>;
}

async function connect(connection: mysql.ConnectionOptions): Promise<Client> {
  const client = await mysql.createConnection(connection);
  // The query in flight reports it.
  client.on('error', () => {});
  return { transact: (values) => client.query(`CALL pay(${values})`), close: () => client.destroy() };
}

async function start(dataFolder: string, settings: Record<string, string | number>): Promise<Started> {
  // With direct I/O its buffer pool is all that it caches in, so it needs no cgroup.
  const always = { innodb_flush_method: 'O_DIRECT', innodb_buffer_pool_load_at_startup: 0 };
  const server = await startMariadb(dataFolder, { settings: { ...always, ...settings } });
  const numberFrom = async (sql: string): Promise<number> => Number(Object.values((await server.query(sql))[0])[0]);
  return {
    ...server,
    numberFrom,
    connect: () => connect(server.connection),
    tableBytes: () => numberFrom(TABLE_BYTES),
    lastCheckpoint: async () => String(await numberFrom(CHECKPOINT)),
  };
}

export const mariadb: Database = {
  title: 'MariaDB',

  async create(dataFolder, fill): Promise<void> {
    const hasty = { innodb_buffer_pool_size: '256M', innodb_doublewrite: 0, innodb_flush_log_at_trx_commit: 0 };
    const server = await start(dataFolder, { ...hasty, innodb_log_file_size: '64M', innodb_fast_shutdown: 0 });
    try {
      await server.query(SCHEMA);
      await fill(server);
    } finally {
      await server.stop();
    }
  },

  async start(dataFolder, { dataBytes }, memoryBytes): Promise<Server> {
    const logBytes = Math.max(4, Math.round(dataBytes / 80 / MIB)) * MIB;
    const server = await start(dataFolder, { innodb_buffer_pool_size: memoryBytes, innodb_log_file_size: logBytes });
    const poolBytes = await server.numberFrom('SELECT @@innodb_buffer_pool_size');
    if (poolBytes === memoryBytes) return server;
    await server.kill();
    throw new Error(`MariaDB made a buffer pool of ${formatSize(poolBytes)}, not ${formatSize(memoryBytes)}`);
  },
};
