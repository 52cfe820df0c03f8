import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { parseConfig } from '../../src/config/load.js';
import { startDaemon, TestDaemon } from '../support/daemon.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { eventually, runTool } from '../support/run.js';
import { findTool, needs } from '../support/tools.js';

const SIDECAR = packagePath('deploy/container/thermocline-sidecar');
/** Runs a command in a /dev of its own, as a container has, from before there were any loop devices. */
const IN_OWN_DEV = [
  ...['unshare', '--mount', '--net', 'sh', '-ec'],
  `mount -t tmpfs none /mnt; cp -a /dev/null /dev/urandom /dev/fuse /dev/loop-control /mnt; mount --move /mnt /dev
  exec "$0" "$@"`,
];

/** In a process group of its own, which stands for the container. */
function startSidecar(files: TestDaemon, flags: string[] = [], wrapper: string[] = []) {
  mkdirSync(files.path('bin'), { recursive: true });
  writeFileSync(files.path('bin/thermocline'), '#!/bin/sh\nexec "$NODE" "$CLI" "$@"\n', { mode: 0o755 });
  const [file, ...args] = [...wrapper, SIDECAR, ...flags, 'data', files.path('mnt')];
  const child = spawn(file, args, {
    env: {
      PATH: `${files.path('bin')}:${process.env.PATH}:/usr/sbin`,
      THERMOCLINE_CONFIG: files.configPath,
      NODE: process.execPath,
      CLI: packagePath('dist/cli.js'),
    },
    detached: true,
    stdio: 'ignore',
  });
  const exited = once(child, 'exit').then(([code]) => code);
  const kill = () => (child.exitCode ?? child.signalCode ?? process.kill(-child.pid, 'SIGKILL')) && exited;
  onTestFinished(async () => {
    await kill();
    await files.attempt('detach', 'data');
  });
  return { pid: child.pid, exited, kill, stop: () => child.kill() && exited };
}

test('the sidecar formats, mounts, recovers from a kill, and leaves a whole volume', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'bash', 'debugfs');
  const files = new TestDaemon();
  expect(await startSidecar(files).exited).toBe(1);

  const first = startSidecar(files, ['--init']);
  await eventually('the mount', () => existsSync(files.path('mnt/lost+found')));
  writeFileSync(files.path('mnt/file'), 'first', { flush: true });
  await first.kill();

  const second = startSidecar(files, ['--init']);
  await eventually('the new mount', () => {
    writeFileSync(files.path('mnt/file'), 'after', { flag: 'r+', flush: true });
    return true;
  });
  expect(await second.stop()).toBe(0);
  expect(existsSync(files.path('mnt/file'))).toBe(false);
  expect(await runTool('debugfs', ['-R', 'cat /file', files.volumePath()])).toBe('after');
});

test('the sidecar does not format a volume that blkid failed to read', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'bash', 'blkid');
  const files = new TestDaemon();
  await runTool('mkfs.ext4', ['-q', '-L', 'precious', files.volumePath()]);
  mkdirSync(files.path('bin'));
  const blind = `#!/bin/sh\ncase "$2" in /dev/loop*|/dev/nbd*) exit 2;; esac\nexec ${findTool('blkid')} "$@"\n`;
  writeFileSync(files.path('bin/blkid'), blind, { mode: 0o755 });
  const sidecar = startSidecar(files, ['--init']);
  await eventually('the mount', () => existsSync(files.path('mnt/lost+found')));
  expect(await sidecar.stop()).toBe(0);
  expect(await runTool('blkid', ['--probe', files.volumePath()])).toContain('LABEL="precious"');
});

test('the sidecar restarts a daemon that dies, under a file that stays open', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'bash');
  const files = new TestDaemon();
  const sidecar = startSidecar(files, ['--init']);
  await eventually('the mount', () => existsSync(files.path('mnt/lost+found')));
  const file = await open(files.path('mnt/file'), 'w');
  const { pid } = await files.status();
  process.kill(pid, 'SIGKILL');
  await file.writeFile('kept');
  await file.sync().finally(() => file.close());
  expect(await sidecar.stop()).toBe(0);
  expect(await runTool('debugfs', ['-R', 'cat /file', files.volumePath()])).toBe('kept');
});

test("beside another's daemon, the sidecar does not format a volume that has lost its superblock", async (context) => {
  needs(context, ...MOUNT_NEEDS, 'bash', 'qemu-io');
  const daemon = await startDaemon();
  const onVolume = (command) => runTool('qemu-io', ['-f', 'raw', '-c', command, daemon.uri()]);
  await onVolume('write -P 7 40M 4k');
  expect(await startSidecar(daemon, ['--init', '--no-daemon']).exited).toBe(1);
  await onVolume('read -P 0 0 1M');

  await onVolume('write -P 0 40M 4k');
  const sidecar = startSidecar(daemon, ['--init', '--no-daemon']);
  await eventually('the mount', () => existsSync(daemon.path('mnt/lost+found')));
  expect(await sidecar.stop()).toBe(0);
  expect(await daemon.status()).toMatchObject({ pid: daemon.pid, dirty_blocks: 0 });
});

test("the sidecar mounts its volume without the node's /dev", async (context) => {
  needs(context, ...MOUNT_NEEDS, 'bash', 'unshare');
  const files = new TestDaemon();
  const sidecar = startSidecar(files, ['--init'], IN_OWN_DEV);
  await eventually('the mount', () => existsSync(`/proc/${sidecar.pid}/root${files.path('mnt/lost+found')}`));
  expect(await sidecar.stop()).toBe(0);
});

test("the Kubernetes example's configuration is valid, and keeps no dirty data on the node", () => {
  const manifest = readFileSync(packagePath('deploy/kubernetes/postgres.yaml'), 'utf8');
  const config = parseConfig(
    /thermocline\.toml: \|\n(.*?)\n---/s.exec(manifest)[1],
    '/etc/thermocline/thermocline.toml',
  );
  expect(config.cache).toMatchObject({ ephemeral: true, settings: { mode: 'write-through' } });
  expect(manifest).toContain(`devicePath: ${config.volumes[0].path} `);
  // runc creates no devices for a container that has something mounted there.
  expect(manifest).not.toMatch(/mountPath: \/dev\b/);
});
