import { chownSync, copyFileSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import mysql from 'mysql2/promise';
import { expect, test } from 'vitest';
import { extentsOf } from '../../src/agent/files.js';
import { MIB } from '../../src/base/units.js';
import { checkPage } from '../../src/pages/checksums/check.js';
import { objectsWhen, startAgent } from '../agent/attribution.js';
import { controlFile, PAGE, postgresPages } from '../scan/pages.js';
import { startDaemon } from '../support/daemon.js';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MOUNT_NEEDS, mountVolume } from '../support/mount.js';
import { eventually, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { plant, verify } from './page-faults.js';

// What `verify` and `scan` make of files that share blocks, are encrypted, or get a new header while the agent runs.

async function mounted(format) {
  const daemon = await startDaemon({ config: { cache: { mode: 'pass-through' } }, volumes: { data: 320 * MIB } });
  const mount = await mountVolume(daemon.socket, 'data', daemon.path('mnt'), { format });
  const follow = (folder) => startAgent(daemon, { data_dir: folder, volumes: { data: mount.folder } });
  return { daemon, mount, follow, sync: () => runTool('sync', ['--file-system', mount.folder]) };
}

/** As much of a PostgreSQL data directory as the agent reads, with the table 5.16384 of 100 pages. */
function makeCluster(folder) {
  for (const name of ['global', 'base/5', 'base/6']) mkdirSync(join(folder, name), { recursive: true });
  writeFileSync(join(folder, 'PG_VERSION'), '18\n');
  writeFileSync(join(folder, 'global/pg_control'), controlFile({ hasChecksums: true }));
  writeFileSync(join(folder, 'base/5/16384'), postgresPages(100));
  return join(folder, 'base/5/16384');
}

const goodPages = (daemon, table, count) =>
  eventually(`${count} good pages of ${table}`, async () => (await verify(daemon, table)).good_pages === count);

test('a table is checked while a clone shares its blocks, and after the clone is dropped', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'addon', 'mkfs.xfs');
  const { daemon, mount, follow, sync } = await mounted('xfs');
  const original = makeCluster(mount.folder);
  await sync();
  follow(mount.folder);
  await goodPages(daemon, '5.16384', 100);

  const clone = join(mount.folder, 'base/6/16384');
  await runTool('cp', ['--reflink=always', original, clone]);
  expect(extentsOf(clone).extents[0].physicalBytes).toBe(extentsOf(original).extents[0].physicalBytes);
  await goodPages(daemon, '6.16384', 100);
  expect(await verify(daemon, '5.16384')).toMatchObject({ code: 0, good_pages: 100 });

  plant(new Map([[7, Buffer.alloc(PAGE, 1)]]), original, daemon.volumePath());
  const { damaged, good_pages } = await verify(daemon);
  expect([good_pages, ...damaged.map(({ file, page }) => `${file} ${page}`).sort()]).toEqual([
    198,
    `${original} 7`,
    `${clone} 7`,
  ]);

  rmSync(clone);
  await objectsWhen(daemon, (objects) => expect(objects['6.16384']).toBeUndefined());
  expect(await verify(daemon, '5.16384')).toMatchObject({ code: 1, good_pages: 99, damaged_pages: 1 });
});

test('files under fscrypt are left out, by that name', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'addon', 'tune2fs', '/sys/fs/ext4/features/test_dummy_encryption_v2');
  const { daemon, mount, follow, sync } = await mounted('ext4');
  await runTool('umount', [mount.folder]);
  await runTool('tune2fs', ['-O', 'encrypt', mount.device]);
  await runTool('mount', ['-o', 'test_dummy_encryption', mount.device, mount.folder]);
  makeCluster(join(mount.folder, 'db'));
  await sync();
  follow(join(mount.folder, 'db'));
  await objectsWhen(daemon, (objects) => expect(objects['5.16384']).toBeDefined());
  expect(await verify(daemon)).toMatchObject({ code: 3, damaged: [], unchecked_pages: { fscrypt: 100 } });
});

/** Runs `use` while the table's file is complete on disk. */
async function whileFlushed(server, table, use) {
  const client = await mysql.createConnection(server.connection);
  await client.query(`FLUSH TABLES ${table} FOR EXPORT`);
  try {
    return await use(join(server.dataFolder, `sbtest/${table}.ibd`));
  } finally {
    await client.end();
  }
}

/** The verdicts on a file's pages after the first, if the agent still took it for a plain tablespace. */
function verdictsUnderOldHeader(path) {
  const content = readFileSync(path);
  const layout = { format: 'innodb', checksum: 'crc32', tablespaceId: content.readUInt32BE(38) };
  const verdicts = Array.from({ length: content.length / 16_384 }, (_, number) =>
    checkPage(content.subarray(number * 16_384, (number + 1) * 16_384), number, layout),
  );
  return new Set(verdicts.slice(1).filter((verdict) => verdict !== 'empty'));
}

test("MariaDB's imported tables are not called misplaced, nor its ciphertext plain", async (context) => {
  needs(context, ...MOUNT_NEEDS, ...MARIADB_NEEDS, 'addon');
  const { daemon, mount, follow, sync } = await mounted('ext4');
  writeFileSync(daemon.path('keys'), `1;${'ab'.repeat(32)}\n`);
  const settings = { plugin_load_add: 'file_key_management', file_key_management_filename: daemon.path('keys') };
  const server = await startMariadb(join(mount.folder, 'db'), { settings });
  const rows = 'SELECT seq, md5(seq) FROM seq_1_to_3000';
  await server.query(`CREATE TABLE source ${rows}; CREATE TABLE copy LIKE source; ALTER TABLE copy DISCARD TABLESPACE`);
  await whileFlushed(server, 'source', (path) => {
    const { uid, gid } = statSync(path);
    copyFileSync(path, join(dirname(path), 'copy.ibd'));
    chownSync(join(dirname(path), 'copy.ibd'), uid, gid);
  });
  await sync();
  const agent = follow(server.dataFolder);
  await objectsWhen(daemon, (objects) => expect(objects['sbtest.copy'].unreadable).toBeNull());
  const { good_pages } = await verify(daemon, 'copy');
  expect(good_pages).toBeGreaterThan(10);
  await server.query('ALTER TABLE copy IMPORT TABLESPACE');
  expect(await verify(daemon, 'copy')).toMatchObject({ code: 0, damaged: [], good_pages });
  await agent.stop();

  for (const algorithm of ['crc32', 'full_crc32']) {
    for (const [verdict, options] of [
      ['encrypted', 'ENCRYPTED=YES'],
      ['compressed', 'PAGE_COMPRESSED=1'],
      ['compressed', 'ENCRYPTED=YES PAGE_COMPRESSED=1'],
    ]) {
      await server.query(`SET GLOBAL innodb_checksum_algorithm = ${algorithm};
        CREATE OR REPLACE TABLE variant ${options} ${rows}`);
      const verdicts = await whileFlushed(server, 'variant', verdictsUnderOldHeader);
      expect(verdicts, `${algorithm} ${options}`).toEqual(new Set([verdict]));
    }
  }
});
