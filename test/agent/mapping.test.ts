import { execFileSync } from 'node:child_process';
import { appendFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { HintClient } from '../../src/index.js';
import { startDaemon, TestDaemon } from '../support/daemon.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { eventually, releaseAfterTest, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { objectsWhen, startAgent } from './attribution.js';

const START_BYTES = 5 * MIB;
const SETUPS = {
  'a partition': async (image) => {
    execFileSync('/usr/sbin/sfdisk', ['--quiet', image], { input: `start=${START_BYTES / 512}` });
    const disk = await attach(image, '--partscan');
    await runTool('partx', ['--update', disk]);
    // Without udev or devtmpfs, nobody makes the partition's node.
    const numbers = readFileSync(`/sys/class/block/${disk.slice('/dev/'.length)}p1/dev`, 'utf8')
      .trim()
      .split(':');
    await runTool('mknod', [`${image}.p1`, 'b', ...numbers]);
    return `${image}.p1`;
  },
  "a loop device's offset": (image) => attach(image, `--offset=${START_BYTES}`),
};

async function attach(image, flag) {
  const disk = (await eventually('a loop device', () => runTool('losetup', ['--find', '--show', flag, image]))).trim();
  releaseAfterTest(() => runTool('losetup', ['--detach', disk]));
  return disk;
}

/** The name of the object that the daemon counts a read at this offset under. */
async function objectAt(daemon, offsetBytes) {
  const client = new HintClient(daemon.stateDir);
  const reads = async () => (await client.objects({ sort: 'name' })).objects.map((o) => [o.name, o.read_bytes]);
  const before = Object.fromEntries(await reads());
  const device = await connectNbdDevice(daemon.uri());
  await device.read(offsetBytes, Buffer.alloc(512)).finally(() => device.close());
  return (await reads()).find(([name, bytes]) => bytes > before[name])?.[0];
}

// The filesystem is on a twin of the volume, with the same size, so that it outlives the daemon's restart. Where a
// file lies is found by searching the twin for its content.
test.for(Object.keys(SETUPS))(
  'files behind %s are followed as they grow, and after a restart',
  async (setup, context) => {
    needs(context, ...MOUNT_NEEDS, 'sfdisk', 'partx', 'addon');
    const daemon = await startDaemon({ volumes: { data: 32 * MIB, other: 8 * MIB } });
    const [twin, folder] = [daemon.path('twin.img'), daemon.path('mount')];
    writeFileSync(twin, Buffer.alloc(32 * MIB));
    const device = await SETUPS[setup](twin);
    await runTool('mkfs.ext4', ['-q', '-b', '4096', device]);
    mkdirSync(folder);
    await runTool('mount', [device, folder]);
    releaseAfterTest(() => eventually('the unmount', () => runTool('umount', [folder]).then(() => true)));
    mkdirSync(join(folder, 'base/5'), { recursive: true });
    writeFileSync(join(folder, 'PG_VERSION'), '15\n');
    startAgent(daemon, { data_dir: folder, name: 'main' });

    const sizeBecomes = (bytes) => objectsWhen(daemon, (found) => expect(found['main.5.16384'].size_bytes).toBe(bytes));
    for (const [index, marker] of ['first half', 'second half'].entries()) {
      // Until the sync, delayed allocation has given the new data no place.
      appendFileSync(join(folder, 'base/5/16384'), Buffer.concat([Buffer.from(marker)], 64 * KIB));
      await runTool('sync', ['--file-system', folder]);
      await sizeBecomes((index + 1) * 64 * KIB);
      expect(await objectAt(daemon, readFileSync(twin).indexOf(marker))).toBe('main.5.16384');
    }
    const firstBytes = readFileSync(twin).indexOf('first half');
    expect(await objectAt(daemon, firstBytes - START_BYTES)).toBeUndefined();

    await daemon.kill();
    await daemon.start();
    await sizeBecomes(128 * KIB);
    expect(await objectAt(daemon, firstBytes)).toBe('main.5.16384');
  },
);

test('a volume that `attach` mounted is told from another of the same size', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'addon');
  const daemon = new TestDaemon({ volumes: { other: 16 * MIB, data: 16 * MIB } });
  const [files, folder] = [daemon.path('files'), daemon.path('mount')];
  mkdirSync(join(files, 'pg_wal'), { recursive: true });
  for (const path of ['PG_VERSION', 'pg_wal/1']) writeFileSync(join(files, path), `15 in ${path}`);
  await runTool('mkfs.ext4', ['-q', '-d', files, daemon.volumePath()]);
  await daemon.run('init');
  await daemon.start();
  mkdirSync(folder);
  await daemon.run('attach', 'data', '--mount', folder);
  releaseAfterTest(() => eventually('the detach', () => daemon.run('detach', 'data').then(() => true)));
  startAgent(daemon, { data_dir: folder });
  await objectsWhen(daemon, (found) => expect(found.wal).toBeDefined());
  expect(await objectAt(daemon, readFileSync(daemon.volumePath()).indexOf('15 in pg_wal'))).toBe('wal');
});

test('the agent says what is wrong with its set-up', async () => {
  const daemon = new TestDaemon();
  expect((await daemon.attempt('agent')).stderr).toContain('Add a [[database]] section');
  daemon.configure({ database: [{ data_dir: 'db', user: 'u', password_file: 'hunter2' }] });
  const { stderr } = await daemon.attempt('agent');
  expect(stderr).toMatch(/Cannot read the password_file for .*db \(ENOENT\)/);
  expect(stderr).not.toContain('hunter2');

  mkdirSync(daemon.path('db'));
  const agent = startAgent(daemon, { data_dir: 'db' });
  const says = (text) => eventually(text, () => agent.log.includes(text));
  await says('No daemon is running');
  await daemon.run('init');
  await daemon.start();
  await says('is not the data directory');
  mkdirSync(daemon.path('db/global'));
  for (const path of ['db/global/pg_control', 'db/PG_VERSION']) writeFileSync(daemon.path(path), '15\n');
  await says('global gets no hints');
  expect(agent.log.match(/No daemon is running/g)).toHaveLength(1);
});
