import { join } from 'node:path';
import mysql from 'mysql2/promise';
import { expect, test } from 'vitest';
import { decodeFileName } from '../../src/agent/mysql/file-names.js';
import { MIB } from '../../src/base/units.js';
import { startDaemon } from '../support/daemon.js';
import { MARIADB_NEEDS, startMariadb } from '../support/mariadb.js';
import { MOUNT_NEEDS, mountVolume } from '../support/mount.js';
import { runTool } from '../support/run.js';
import { makeFolderFor } from '../support/server-process.js';
import { needs } from '../support/tools.js';
import { attributedShare, objectsWhen, startAgent } from './attribution.js';

const ODD = 'Café "d\'or" 表';
const ODD_OBJECT = 'sbtest."Café ""d\'or"" 表"';
const OLTP = ['oltp_read_write', '--tables=2', '--table-size=20000', '--rand-type=uniform'];

async function expectAttributed(daemon, server) {
  const tablespaces = () =>
    server.query(`SELECT name, filename, file_size FROM information_schema.innodb_sys_tablespaces
      WHERE name LIKE 'sbtest/%'`);
  const objectOf = (name) => (name.includes('@') ? ODD_OBJECT : name.replace('/', '.'));
  const inData = (path) => join(server.dataFolder, path);
  await objectsWhen(daemon, async (objects) => {
    const expected = (await tablespaces()).map(({ name, file_size }) => [objectOf(name), file_size]);
    const found = Object.values(objects).filter(({ kind }) => kind === 'table');
    expect(found.map(({ name, size_bytes }) => [name, size_bytes]).sort()).toEqual(expected.sort());
  });
  const truth = async () => [
    ...(await tablespaces()).map(({ name, filename }) => [inData(filename), objectOf(name)]),
    [inData('ib_logfile0'), 'redo'],
    [inData('ibdata1'), 'undo', 'doublewrite'],
  ];
  const share = await attributedShare(daemon, truth, async () => {
    await server.sysbench([...OLTP, '--threads=2', '--events=200', '--time=0', 'run']);
    await server.query(`SELECT sum(length(c)) FROM \`${ODD}\``);
  });
  expect(share).toBeGreaterThanOrEqual(0.95);
}

test('the agent follows MariaDB on XFS through OPTIMIZE, DROP and sorts', { timeout: 300_000 }, async (context) => {
  needs(context, ...MARIADB_NEEDS, ...MOUNT_NEEDS, 'mkfs.xfs', 'filefrag');
  const daemon = await startDaemon({ config: { cache: { size: '64MiB' } }, volumes: { data: 512 * MIB } });
  const { folder } = await mountVolume(daemon.socket, 'data', daemon.path('mount'), { format: 'xfs' });
  const [dataDir, tmpdir] = [join(folder, 'db'), join(folder, 'tmp')];
  makeFolderFor('mysql', tmpdir);
  const server = await startMariadb(dataDir, { settings: { innodb_buffer_pool_size: '6M', tmpdir } });
  const agent = startAgent(daemon, {
    data_dir: dataDir,
    user: 'root',
    socket: server.connection.socketPath,
    volumes: { data: folder },
  });
  await server.sysbench([...OLTP, 'prepare']);
  await server.query(`CREATE TABLE \`${ODD}\` SELECT * FROM sbtest1 LIMIT 5000; CREATE TABLE doomed SELECT 1`);
  await expectAttributed(daemon, server);

  // Every page that InnoDB writes goes through the doublewrite buffer first, and is not read back from there.
  const { doublewrite } = await objectsWhen(daemon, () => {});
  expect(doublewrite).toMatchObject({ size_bytes: 2 * MIB, read_bytes: 0, priority: 'write-buffer' });
  expect(doublewrite.written_bytes).toBeGreaterThan(2 * MIB);
  await daemon.run('pin', `\`${ODD}\``);

  await server.query(`DROP TABLE doomed; OPTIMIZE TABLE sbtest1, sbtest2, \`${ODD}\``);
  await expectAttributed(daemon, server);
  expect(JSON.parse(await daemon.run('warm', ODD, '--json'))).toEqual([
    { name: ODD_OBJECT, size_bytes: expect.any(Number), cached_bytes: expect.toSatisfy((bytes) => bytes > MIB) },
  ]);

  // The sort's file is unlinked, and lasts while the rows are sent.
  const { temporary } = await objectsWhen(daemon, (objects) => expect(objects[ODD_OBJECT].priority).toBe('pin'));
  const sorter = await mysql.createConnection(server.connection);
  const sort = 'SET STATEMENT sort_buffer_size = 32768 FOR SELECT c, pad, sleep(1) FROM sbtest1 ORDER BY c';
  const sorting = sorter.query(sort).catch(() => {});
  await objectsWhen(daemon, async (objects) => {
    await runTool('sync', ['--file-system', dataDir]);
    expect(objects.temporary.size_bytes).toBeGreaterThan(temporary.size_bytes + MIB);
  });
  await server.query(`KILL ${sorter.threadId}`);
  await sorting;
  sorter.destroy();

  const encodings = await server.query(`SELECT seq,
    CAST(CONVERT(CONVERT(CHAR(seq USING ucs2) USING utf8mb3) USING filename) AS BINARY) AS encoded
    FROM seq_1_to_65535 WHERE seq NOT BETWEEN 0xd800 AND 0xdfff`);
  expect(
    encodings.filter(({ seq, encoded }) => decodeFileName(`${encoded}0`) !== `${String.fromCharCode(seq)}0`),
  ).toEqual([]);
  expect(agent.log).not.toContain('"warn"');
});
