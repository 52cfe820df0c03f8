import { readdirSync, rmSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import mysql from 'mysql2/promise';
import { expect, test } from 'vitest';
import { decodeFileName } from '../../src/agent/mysql/file-names.js';
import { readServerPaths } from '../../src/agent/mysql/server-paths.js';
import { MIB } from '../../src/base/units.js';
import { startDaemon } from '../support/daemon.js';
import { freePort } from '../support/free-port.js';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MOUNT_NEEDS, mountVolume } from '../support/mount.js';
import { MYSQL_NEEDS, startMysql } from '../support/mysql.js';
import { runTool } from '../support/run.js';
import { makeFolderFor } from '../support/server-process.js';
import { needs, scratchFolder } from '../support/tools.js';
import { attributedShare, objectsWhen, startAgent } from './attribution.js';

const ODD = 'Café "d\'or" 表';
const ODD_OBJECT = 'sbtest."Café ""d\'or"" 表"';
const OLTP = ['oltp_read_write', '--tables=2', '--table-size=20000', '--rand-type=uniform'];
const PASSWORD = 'pâss "word"';

const filesLike = (folder, pattern) =>
  readdirSync(folder)
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));

const MARIADB = {
  name: 'MariaDB',
  requirements: MARIADB_NEEDS,
  start: startMariadb,
  settings: () => ({}),
  authentication: 'IDENTIFIED BY',
  tablespaces: "SELECT name, filename FROM information_schema.innodb_sys_tablespaces WHERE name LIKE 'sbtest/%'",
  serverFiles: (dataDir) => [
    [join(dataDir, 'ib_logfile0'), 'redo'],
    [join(dataDir, 'ibdata1'), 'undo', 'doublewrite'],
  ],
  doublewriteBytes: () => 2 * MIB,
};

const MYSQL = {
  name: 'MySQL',
  requirements: MYSQL_NEEDS,
  start: startMysql,
  // Syncing the growing binlog at each commit sends several per cent of all requests to the filesystem's journal.
  settings: (far) => ({ innodb_directories: far, sync_binlog: 20 }),
  authentication: 'IDENTIFIED WITH caching_sha2_password BY',
  tablespaces: `SELECT tablespace_name AS name, file_name AS filename FROM information_schema.files
    WHERE tablespace_name LIKE 'sbtest/%'`,
  serverFiles: (dataDir) => [
    ...filesLike(join(dataDir, '#innodb_redo'), /./).map((path) => [path, 'redo']),
    ...filesLike(join(dataDir, '#innodb_temp'), /./).map((path) => [path, 'temporary']),
    ...filesLike(dataDir, /dblwr$/).map((path) => [path, 'doublewrite']),
    ...filesLike(dataDir, /^undo_/).map((path) => [path, 'undo']),
    ...filesLike(dataDir, /^binlog\.\d/).map((path) => [path, 'binlog']),
    [join(dataDir, 'ibtmp1'), 'temporary'],
    [join(dataDir, 'ibdata1'), 'system'],
    [join(dataDir, 'mysql.ibd'), 'catalogue'],
  ],
  doublewriteBytes: (dataDir) => filesLike(dataDir, /dblwr$/).reduce((sum, path) => sum + statSync(path).size, 0),
  expectTablespacesNamed,
  expectKeyNeeded: (config) =>
    expect(readServerPaths({ ...config, dataDir: scratchFolder() })).rejects.toThrow('public_key.pem'),
};

/** General and undo tablespaces are MySQL's alone. */
async function expectTablespacesNamed(daemon, server, far) {
  const { undo } = await objectsWhen(daemon, () => {});
  await server.query(`CREATE TABLESPACE unfiled; CREATE TABLESPACE shared ADD DATAFILE '${far}/shared.ibd';
    CREATE UNDO TABLESPACE spare ADD DATAFILE '${far}/spare.ibu'`);
  await objectsWhen(daemon, (objects) => {
    expect([objects.unfiled?.kind, objects.shared?.kind]).toEqual(['table', 'table']);
    expect(objects.undo.size_bytes).toBeGreaterThan(undo.size_bytes);
  });
}

/** [path, object] for each file of a table, as the server lists them. */
async function tableFiles(flavour, server) {
  const objectOf = (name) => (name.includes('/Caf') ? ODD_OBJECT : name.replace(/\/|#p#/gi, '.'));
  const rows = await server.query(flavour.tablespaces);
  return rows.map(({ name, filename }) => [resolve(server.dataFolder, filename), objectOf(name)]);
}

function expectTablesListed(daemon, flavour, server) {
  return objectsWhen(daemon, async (objects) => {
    const expected = (await tableFiles(flavour, server)).map(([path, name]) => [name, statSync(path).size]);
    const found = Object.values(objects).filter(({ kind }) => kind === 'table');
    expect(found.map(({ name, size_bytes }) => [name, size_bytes]).sort()).toEqual(expected.sort());
  });
}

async function expectAttributed(daemon, flavour, server) {
  await expectTablesListed(daemon, flavour, server);
  const truth = async () => [...(await tableFiles(flavour, server)), ...flavour.serverFiles(server.dataFolder)];
  const share = await attributedShare(daemon, truth, async () => {
    await server.sysbench([...OLTP, '--threads=2', '--events=120', '--time=0', 'run']);
    await server.query(`SELECT sum(length(c)) FROM \`${ODD}\``);
  });
  expect(share).toBeGreaterThanOrEqual(0.95);
}

/** The sort's file is unlinked, and lasts while the rows are sent. */
async function expectSortFileFound(daemon, server) {
  const { temporary } = await objectsWhen(daemon, () => {});
  const sorter = await mysql.createConnection(server.connection);
  await sorter.query('SET sort_buffer_size = 32768');
  const sorting = sorter.query('SELECT c, pad, sleep(1) FROM sbtest1 ORDER BY c').catch(() => {});
  await objectsWhen(daemon, async (objects) => {
    await runTool('sync', ['--file-system', server.dataFolder]);
    expect(objects.temporary.size_bytes).toBeGreaterThan(temporary.size_bytes + MIB);
  });
  await server.query(`KILL ${sorter.threadId}`);
  await sorting;
  sorter.destroy();
}

test.for([MARIADB, MYSQL])(
  'the agent follows $name on XFS through OPTIMIZE, DROP, sorts and a restart',
  { timeout: 300_000 },
  async (flavour, context) => {
    needs(context, ...flavour.requirements, ...MOUNT_NEEDS, 'mkfs.xfs', 'filefrag', 'addon');
    const daemon = await startDaemon({ config: { cache: { size: '64MiB' } }, volumes: { data: 512 * MIB } });
    const { folder } = await mountVolume(daemon.socket, 'data', daemon.path('mount'), { format: 'xfs' });
    const [dataDir, tmpdir, far] = ['db', 'tmp', 'far'].map((name) => join(folder, name));
    for (const path of [tmpdir, far]) makeFolderFor('mysql', path);
    const settings = { innodb_buffer_pool_size: '6M', tmpdir, ...flavour.settings(far) };
    const server = await flavour.start(dataDir, { settings });
    await server.query(
      `CREATE USER agent@localhost ${flavour.authentication} ?; GRANT PROCESS ON *.* TO agent@localhost`,
      [PASSWORD],
    );
    writeFileSync(daemon.path('password'), `${PASSWORD}\n`, { mode: 0o600 });
    // Each start of the server has a new socket.
    const socket = daemon.path('db.sock');
    symlinkSync(server.connection.socketPath, socket);
    const agent = startAgent(daemon, {
      data_dir: dataDir,
      user: 'agent',
      password_file: daemon.path('password'),
      socket,
      volumes: { data: folder },
    });
    await server.sysbench([...OLTP, 'prepare']);
    await server.query(`CREATE TABLE \`${ODD}\` SELECT * FROM sbtest1 LIMIT 5000; CREATE TABLE doomed SELECT 1;
      CREATE TABLE parts (id INT) PARTITION BY HASH (id) PARTITIONS 2;
      CREATE TABLE far (id INT) DATA DIRECTORY = '${far}'`);
    await expectAttributed(daemon, flavour, server);

    // Every page that InnoDB writes goes through the doublewrite buffer first, and is not read back from there.
    const { doublewrite } = await objectsWhen(daemon, () => {});
    const size_bytes = flavour.doublewriteBytes(dataDir);
    expect(doublewrite).toMatchObject({ size_bytes, read_bytes: 0, priority: 'write-buffer' });
    expect(doublewrite.written_bytes).toBeGreaterThan(2 * MIB);
    await daemon.run('pin', `\`${ODD}\``);
    await server.query('CREATE TABLE zipped (id INT) ROW_FORMAT = COMPRESSED; FLUSH TABLES zipped FOR EXPORT');
    await objectsWhen(daemon, (objects) => expect(objects['sbtest.zipped'].unreadable).toBe('it is compressed'));
    expect(await daemon.run('objects', 'zipped')).toContain('Page reading is off for sbtest.zipped (it is compressed)');

    await server.query(`DROP TABLE doomed; OPTIMIZE TABLE sbtest1, sbtest2, parts, far, \`${ODD}\``);
    await expectAttributed(daemon, flavour, server);
    expect(JSON.parse(await daemon.run('warm', ODD, '--json'))).toEqual([
      { name: ODD_OBJECT, size_bytes: expect.any(Number), cached_bytes: expect.toSatisfy((bytes) => bytes > MIB) },
    ]);
    await objectsWhen(daemon, (objects) => expect(objects[ODD_OBJECT].priority).toBe('pin'));
    expect(agent.log).not.toContain('"warn"');

    // The agent must log in again to find the new process, whose pid file has moved.
    await server.stop();
    const port = await freePort();
    const restarted = await flavour.start(dataDir, { settings, port });
    rmSync(socket);
    symlinkSync(restarted.connection.socketPath, socket);
    await restarted.query(`CREATE TABLE later (id INT) DATA DIRECTORY = '${far}'`);
    await objectsWhen(daemon, (objects) => expect(objects['sbtest.later']?.kind).toBe('table'));
    await expectSortFileFound(daemon, restarted);
    await flavour.expectTablespacesNamed?.(daemon, restarted, far);

    // This user has no privilege and has never logged in, so MySQL asks for the password itself.
    await restarted.query(`CREATE USER plain@'127.0.0.1' ${flavour.authentication} ?`, [PASSWORD]);
    const overTcp = { dataDir, port, user: 'plain', passwordFile: daemon.path('password') };
    await flavour.expectKeyNeeded?.(overTcp);
    expect((await readServerPaths(overTcp)).temporaryFolders).toEqual([tmpdir]);
    expect(agent.log).not.toContain('pâss');
  },
);

test('file names are decoded as the server encodes them', async (context) => {
  needs(context, ...MARIADB_NEEDS);
  const server = await startMariadb(join(scratchFolder(), 'db'));
  const encodings = await server.query(`SELECT seq,
    CAST(CONVERT(CONVERT(CHAR(seq USING ucs2) USING utf8mb3) USING filename) AS BINARY) AS encoded
    FROM seq_1_to_65535 WHERE seq NOT BETWEEN 0xd800 AND 0xdfff`);
  expect(
    encodings.filter(({ seq, encoded }) => decodeFileName(`${encoded}0`) !== `${String.fromCharCode(seq)}0`),
  ).toEqual([]);
});
