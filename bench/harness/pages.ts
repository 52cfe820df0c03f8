import { chmodSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { startPostgres } from '../../test/support/postgres.js';
import type { Session } from './benchmark.js';

/** An order table with keys, times, amounts, codes, a token and free text, and no filler. */
const ORDERS = `
  SELECT setseed(0.5);
  CREATE TABLE orders AS
    WITH words AS (SELECT array_agg(DISTINCT word) AS list FROM pg_description, regexp_split_to_table(description, ' ') word)
    SELECT id::bigint, (random() * 1e6)::int AS customer, timestamptz '2024-01-01' + id * interval '7 s' AS placed,
      round((random() * 500)::numeric, 2) AS total, (ARRAY['new', 'paid', 'shipped', 'returned'])[1 + floor(random() * 4)] AS state,
      left(md5(id::text), 12) AS token,
      (SELECT string_agg(list[1 + floor(power(random(), 3) * cardinality(list))], ' ' ORDER BY place)
        FROM generate_series(1, 4 + id % 5) place) AS note
    FROM generate_series(1, 60000) id, words;
  CREATE INDEX orders_customer ON orders (customer);
  CHECKPOINT`;

/** About 10 MiB of table and index pages, as a real PostgreSQL wrote them. */
export async function postgresPages({ folder }: Session): Promise<Buffer> {
  chmodSync(folder, 0o755);
  const server = await startPostgres(join(folder, 'pages'));
  try {
    await server.query(ORDERS);
    const files = await server.query(
      "SELECT pg_relation_filepath(name) AS path FROM unnest('{orders,orders_customer}'::text[]) name",
    );
    return Buffer.concat(files.map(({ path }) => readFileSync(join(server.dataFolder, path))));
  } finally {
    await server.kill();
  }
}
