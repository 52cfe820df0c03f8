import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { thermocline } from '../../support/daemon.js';
import { eventually, releaseAfterTest, runTool } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';

const NEEDS = ['root', '/dev/loop-control', 'losetup', 'sfdisk', 'partx', 'mkfs.ext4', 'fio', '/sys/kernel/tracing'];

/** A loop device with two partitions, and a filesystem on the second. */
async function partitionedDisk() {
  const scratch = scratchFolder();
  const [image, table, folder] = ['disk.img', 'table', 'mount'].map((name) => join(scratch, name));
  writeFileSync(image, '');
  truncateSync(image, 64 * MIB);
  writeFileSync(table, ',8M\n,48M\n');
  await runTool('sh', ['-c', 'PATH=$PATH:/usr/sbin:/sbin sfdisk --quiet "$0" < "$1"', image, table]);
  const disk = (await runTool('losetup', ['--find', '--show', '--partscan', image])).trim();
  releaseAfterTest(() => runTool('losetup', ['--detach', disk]));
  await runTool('partx', ['--update', disk]);
  await runTool('mkfs.ext4', ['-q', '-b', '4096', '-E', 'lazy_itable_init=0', `${disk}p2`]);
  mkdirSync(folder);
  await runTool('mount', ['-o', 'noatime', `${disk}p2`, folder]);
  releaseAfterTest(() => runTool('umount', [folder]));
  return { scratch, disk, folder };
}

async function startRecording(device, file) {
  const child = spawn(process.execPath, ['dist/cli.js', 'trace', 'record', file, '--device', device]);
  onTestFinished(() => void child.kill('SIGKILL'));
  let said = '';
  child.stderr.on('data', (text) => (said += text));
  await eventually('the recording', () => said.includes('Recording') || child.exitCode !== null);
  expect(said).toContain('Recording');
  const mountPoints = [...readFileSync('/proc/mounts', 'utf8').matchAll(/^\S+ (\S+) tracefs/gm)].map(([, it]) => it);
  const instances = mountPoints.map((it) => join(it, 'instances', `thermocline-${child.pid}`)).filter(existsSync);
  expect(instances).not.toEqual([]);
  return { child, isGone: () => !instances.some(existsSync) };
}

const read = (file, count) =>
  runTool('fio', ['--name=a', `--filename=${file}`, '--rw=randread', '--bs=8k', '--direct=1', `--number_ios=${count}`]);

it("records a folder's partition alone, names its tables and measures how they compress", async (context) => {
  needs(context, ...NEEDS);
  const { scratch, disk, folder } = await partitionedDisk();
  const cluster = join(folder, '17', 'main');
  for (const name of ['global', 'base/5']) mkdirSync(join(cluster, name), { recursive: true });
  writeFileSync(join(cluster, 'PG_VERSION'), '17\n');
  const table = join(cluster, 'base/5/16400');
  writeFileSync(table, Buffer.alloc(4 * MIB, 'a row of a table '));
  await runTool('sync', ['--file-system', folder]);

  const trace = join(scratch, 'disk.trace');
  const { child, isGone } = await startRecording(folder, trace);
  await Promise.all([read(table, 300), read(`${disk}p1`, 100)]);
  child.kill('SIGINT');
  expect((await once(child, 'exit'))[0]).toBe(0);
  expect(isGone()).toBe(true);

  const text = readFileSync(trace, 'utf8');
  expect(text).toContain(`volume 0 ${48 * MIB} "${disk}p2"`);
  expect(text).toContain('object 1 "5.16400"');
  expect(text.match(/ read \d+ 8192.*/g).map((line) => line.split(' ')[4])).toEqual(Array(300).fill('1'));
  expect(text).toMatch(/\nend compression 2\n$/);
});

it('leaves no tracing instance behind when it is killed', async (context) => {
  needs(context, ...NEEDS);
  const { scratch, disk } = await partitionedDisk();
  const { child, isGone } = await startRecording(disk, join(scratch, 'disk.trace'));
  child.kill('SIGKILL');
  expect(await eventually('the instance to go', isGone)).toBe(true);
});

it('says what is wrong with the device, and writes nothing', async () => {
  const folder = scratchFolder();
  for (const [args, message] of [
    [['advise', '--device', folder], 'Add --record'],
    [['advise', '--device', 'package.json', '--record', '1s'], 'neither a block device nor a folder'],
    [['trace', 'record', join(folder, 'a'), '--device', join(folder, 'missing')], 'Cannot find'],
    [['trace', 'record', join(folder, 'a'), '--device', '/proc/self'], 'not on a block device'],
  ]) {
    expect(await thermocline(args)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  }
  expect(readdirSync(folder)).toEqual([]);
});
