import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { mountTable } from '../../../src/devices/local/mount-table.js';
import { fuseDriver } from '../../../src/host/attach/fuse-driver.js';
import { labelOf } from '../../../src/host/attach/target.js';
import { TestDaemon, thermocline } from '../../support/daemon.js';
import { MOUNT_NEEDS } from '../../support/mount.js';
import { eventually, runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';
import { partition } from './partition.js';

// These run on whichever driver the host has. scripts/kernel-test covers what only the kernel's driver can do.

async function setUp(context, { format = true, prepare = (_path) => {} } = {}) {
  needs(context, ...MOUNT_NEEDS);
  const daemon = new TestDaemon();
  if (format) await runTool('mkfs.ext4', ['-q', daemon.volumePath()]);
  prepare(daemon.volumePath());
  await daemon.run('init');
  await daemon.start();
  onTestFinished(async () => void (await daemon.attempt('detach', '--force', 'data')));
  const label = labelOf({ stateDir: daemon.stateDir, socketPath: daemon.socket, volume: 'data' });
  const folder = daemon.path('mount point');
  const has = (path) => existsSync(path) && readFileSync(path, 'utf8').includes(label);
  const leftovers = () => [
    ...readdirSync('/sys/block').filter(
      (n) => has(`/sys/block/${n}/loop/backing_file`) || has(`/sys/block/${n}/backend`),
    ),
    ...readdirSync('/run').filter((name) => name.startsWith(label)),
    ...mountTable().filter(({ mountPoint }) => mountPoint.startsWith(daemon.folder)),
  ];
  return { daemon, folder, leftovers, label };
}

async function refusal(attempt) {
  const { code, stderr } = await attempt;
  expect(code).toBe(1);
  expect(stderr).not.toMatch(/^\s+at /m);
  return stderr;
}

test('mounts, can be repeated, and leaves nothing but the data', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context);
  const device = await daemon.run('attach', 'data', '--mount', folder, '--mount-options', 'noatime', '--fsck');
  expect(await daemon.run('attach', 'data', '--mount', folder)).toBe(device);
  const mounts = await runTool('findmnt', ['--noheadings', '--output', 'OPTIONS', '--source', device.trim()]);
  expect(mounts).toMatch(/^rw,noatime.*\n$/);
  writeFileSync(`${folder}/note`, 'kept');
  expect(await daemon.run('detach', 'data')).toBe(`Detached "data" from ${device.trim()}.\n`);
  expect(leftovers()).toEqual([]);
  expect(await daemon.run('detach', 'data')).toContain('not attached');
  await daemon.run('drain');
  expect(await runTool('debugfs', ['-R', 'cat note', daemon.volumePath()])).toBe('kept');
});

test('a failed attach says why and undoes its steps', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context, { format: false });
  expect(await refusal(daemon.attempt('attach', 'data', '--mount', `${folder}/deep`))).toContain('no filesystem');
  expect(existsSync(folder)).toBe(false);
  expect(await refusal(daemon.attempt('attach', 'data', '--mount', daemon.folder))).toContain('would hide');
  expect(await refusal(daemon.attempt('attach', 'dat'))).toContain('Did you mean "data"');
  await daemon.stop();
  expect(await refusal(daemon.attempt('attach', 'data'))).toContain('No daemon listens');
  expect(leftovers()).toEqual([]);
});

test('a volume that cannot be read is not taken for an empty one', async (context) => {
  needs(context, 'qemu-io');
  const { daemon, folder, leftovers } = await setUp(context, { format: false });
  await runTool('qemu-io', ['-f', 'raw', '-c', 'write 8k 4k', daemon.uri()]);
  await daemon.stop();
  rmSync(daemon.path('ssd.img'));
  await daemon.start();
  const message = await refusal(daemon.attempt('attach', 'data', '--mount', folder));
  expect(message).toContain('cannot be read');
  expect(message).not.toContain('mkfs');
  expect(leftovers()).toEqual([]);
});

test('a partitioned volume is not mounted, and the remedy names the partition', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context, { format: false, prepare: partition });
  expect(await refusal(daemon.attempt('attach', 'data', '--mount', folder))).toContain('path to the partition');
  expect(leftovers()).toEqual([]);
});

test('says that it needs the addon', async (context) => {
  const { daemon, leftovers } = await setUp(context);
  const env = { ...process.env, THERMOCLINE_NO_ADDON: '1' };
  expect(await refusal(thermocline(['attach', 'data', '-c', daemon.configPath], { env }))).toContain('native addon');
  expect(leftovers()).toEqual([]);
});

test('--fsck mends what it safely can, and otherwise refuses to mount', async (context) => {
  needs(context, 'debugfs', 'fsck.ext4');
  const { daemon, folder, leftovers } = await setUp(context);
  const damage = async (...commands) => {
    const device = (await daemon.run('attach', 'data')).trim();
    for (const command of [...commands, 'ssv state 2']) await runTool('debugfs', ['-w', '-R', command, device]);
    await daemon.run('detach', 'data');
  };
  await damage();
  const device = (await daemon.run('attach', 'data', '--mount', folder, '--fsck')).trim();
  expect(await runTool('debugfs', ['-R', 'stats -h', device])).toMatch(/Filesystem state: +clean\n/);
  await daemon.run('detach', 'data');
  await damage('clri <2>');
  expect(await refusal(daemon.attempt('attach', 'data', '--mount', folder, '--fsck'))).toContain('fsck on the device');
  expect(leftovers()).toEqual([]);
});

test('detach leaves alone a volume in use, and what is mounted over it', async (context) => {
  const { daemon, folder } = await setUp(context);
  await daemon.run('attach', 'data', '--mount', folder);
  const user = spawn('sleep', ['600'], { cwd: folder });
  const busy = await daemon.attempt('detach', 'data');
  user.kill();
  await once(user, 'exit');
  expect(await refusal(busy)).toContain(`in use by sleep (${user.pid})`);

  await runTool('mount', ['-t', 'tmpfs', 'cover', folder]);
  const covered = await daemon.attempt('detach', 'data');
  await runTool('umount', [folder]);
  expect(await refusal(covered)).toContain('Something else is mounted');
  expect(readdirSync(folder)).toEqual(['lost+found']);
});

test('in a shutdown, detach waits for the last user', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context);
  await daemon.run('attach', 'data', '--mount', folder);
  const user = spawn('sleep', ['600'], { cwd: folder });
  onTestFinished(() => void user.kill());
  // The user ends only once detach has given up its usual wait and asked.
  mkdirSync(daemon.path('bin'));
  writeFileSync(daemon.path('bin/systemctl'), `#!/bin/sh\nkill ${user.pid}\necho stopping\nexit 1\n`, { mode: 0o755 });
  const env = { PATH: `${daemon.path('bin')}:${process.env.PATH}` };
  expect((await thermocline(['detach', 'data', '-c', daemon.configPath], { env })).stdout).toMatch(/^Detached .*\n$/);
  expect(leftovers()).toEqual([]);
});

test('does not hide a mount inside the folder, such as a disk for the WAL', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context);
  mkdirSync(`${folder}/wal`, { recursive: true });
  await runTool('mount', ['-t', 'tmpfs', 'wal', `${folder}/wal`]);
  const attempt = await daemon.attempt('attach', 'data', '--mount', folder);
  await daemon.attempt('detach', 'data');
  await runTool('umount', [`${folder}/wal`]);
  expect(await refusal(attempt)).toContain(`mounted on ${folder}/wal`);
  expect(leftovers()).toEqual([]);
});

test('after a crash, detach clears what was left, and synced data is still there', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context);
  await daemon.run('attach', 'data', '--mount', folder);
  writeFileSync(`${folder}/note`, 'synced', { flush: true });
  await daemon.kill();
  expect(await daemon.run('detach', 'data')).toContain('could not be flushed');
  expect(leftovers()).toEqual([]);
  await daemon.start();
  await daemon.run('attach', 'data', '--mount', folder);
  expect(readFileSync(`${folder}/note`, 'utf8')).toBe('synced');
});

test('--force frees a process that waits for a hung daemon', async (context) => {
  const { daemon, folder, leftovers } = await setUp(context);
  const device = (await daemon.run('attach', 'data', '--mount', folder)).trim();
  process.kill(daemon.pid, 'SIGSTOP');
  const writing = runTool('dd', ['if=/dev/zero', `of=${folder}/stuck`, 'count=1', 'conv=fsync']).catch(String);
  await eventually('a request', () =>
    /[1-9]/.test(readFileSync(`${device.replace('/dev', '/sys/block')}/inflight`, 'utf8')),
  );
  expect(await daemon.run('detach', '--force', 'data')).toContain('could not be flushed');
  expect(await writing).toMatch(/Input\/output error|Read-only/);
  expect(leftovers()).toEqual([]);
  process.kill(daemon.pid, 'SIGCONT');
  await daemon.run('attach', 'data', '--mount', folder);
});

test('a device that release 0.1.0 attached is seen, and detached with what it left', async (context) => {
  const { daemon, folder, leftovers, label } = await setUp(context);
  // That release's paths and note, with tmpfs in the place of its FUSE server.
  const [root, file] = [`/run/${label}`, `/run/${label}/${label}`];
  mkdirSync(root);
  await runTool('mount', ['-t', 'tmpfs', 'old', root]);
  await runTool('mkfs.ext4', ['-q', file, '8M']);
  writeFileSync(`${root}.log`, '');
  writeFileSync(`${root}.daemon`, String(statSync(daemon.socket, { bigint: true }).mtimeNs));
  const device = (await runTool('losetup', ['--find', '--show', file])).trim();
  expect(await daemon.run('attach', 'data', '--mount', folder)).toBe(`${device}\n`);
  expect(await daemon.status()).toMatchObject({
    alarms: [],
    volumes: [{ attached_device: device, mount_points: [folder], survives_restart: false }],
  });

  await daemon.stop();
  await daemon.start();
  expect((await daemon.status()).alarms).toMatchObject([{ kind: 'not_served' }]);
  expect(await refusal(daemon.attempt('attach', 'data'))).toContain('left from an earlier daemon');
  await daemon.run('detach', 'data');
  expect(leftovers()).toEqual([]);
});

test("detach leaves alone another's loop device that has taken the number of ours", async (context) => {
  const { daemon, leftovers } = await setUp(context);
  const device = await fuseDriver.connect({ stateDir: daemon.stateDir, socketPath: daemon.socket, volume: 'data' });
  await runTool('losetup', ['--detach', device]);
  writeFileSync(daemon.path('other.img'), Buffer.alloc(4096));
  const other = (await runTool('losetup', ['--find', '--show', daemon.path('other.img')])).trim();
  try {
    await daemon.run('detach', 'data');
    expect(leftovers()).toEqual([]);
    expect(await runTool('losetup', [other])).toContain('other.img');
  } finally {
    await runTool('losetup', ['--detach', other]);
  }
});
