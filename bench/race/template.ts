import { join } from 'node:path';
import { mountImage } from '../../test/support/mount.js';
import { type Session, within } from '../harness/benchmark.js';
import { sparseImage } from '../harness/images.js';
import type { Database } from './database.js';
import { Orders } from './orders.js';
import type { Settings } from './settings.js';

const BATCH_ROWS = 10_000;

/** An ext4 image with a loaded database in `db`, of which each contender gets a copy. */
export interface Template {
  readonly database: Database;
  readonly image: string;
  readonly rows: number;
}

export async function makeTemplate(outer: Session, database: Database, { dataBytes }: Settings): Promise<Template> {
  const image = await sparseImage(join(outer.folder, `${database.title}.img`), 4 * dataBytes);
  const orders = new Orders();
  let rows = 0;
  await within(outer, async ({ folder, cleanup, signal }) => {
    const mount = await mountImage(image, join(folder, 'template'), { format: 'ext4' });
    cleanup.add(mount.release);
    await database.create(join(mount.folder, 'db'), async (server) => {
      while ((await server.tableBytes()) < dataBytes) {
        signal.throwIfAborted();
        await server.query(`INSERT INTO orders VALUES ${Array.from({ length: BATCH_ROWS }, () => orders.row(++rows))}`);
      }
    });
  });
  return { database, image, rows };
}
