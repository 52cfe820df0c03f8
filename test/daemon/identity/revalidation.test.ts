import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, existsSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { LOOP_NEEDS, loopDevice } from '../../support/devices.js';
import { eventually, runTool } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';
import {
  BLOCK,
  bytesAt,
  formatted,
  liveStatus,
  OTHERS,
  overwrite,
  refused,
  verify,
  withDirtyData,
  write,
} from '../scenario.js';

const UNCACHED = [20 * MIB];

/** Two disks of one size, with different first blocks. */
function twoDisks() {
  const folder = scratchFolder();
  return ['ours.img', 'other.img'].map((name) => {
    writeFileSync(join(folder, name), randomBytes(BLOCK));
    truncateSync(join(folder, name), 32 * MIB);
    return join(folder, name);
  });
}

/** A daemon with dirty data for `disk`, behind an nbdkit that can be replaced. */
async function behindServer(context, disk) {
  needs(context, 'nbdkit', 'qemu-io');
  const [socket, ready] = [`${disk}.sock`, `${disk}.pid`];
  let server: ReturnType<typeof spawn>;
  const kill = async () => server?.kill('SIGKILL') && (await once(server, 'exit'));
  async function serve(file) {
    await kill();
    for (const path of [socket, ready]) rmSync(path, { force: true });
    server = spawn('nbdkit', ['-f', '-P', ready, '-U', socket, 'file', file], { stdio: 'ignore' });
    await eventually('nbdkit', () => existsSync(ready));
  }
  onTestFinished(kill);
  await serve(disk);
  const volume = [{ name: 'data', path: `nbd+unix:///?socket=${socket}` }];
  return { serve, daemon: await withDirtyData({ volumes: {}, config: { volume } }) };
}

async function expectKeptOut(daemon, other) {
  const before = readFileSync(other);
  await expect(verify(daemon.uri(), 0, UNCACHED)).rejects.toThrow();
  await refused(daemon, ['drain'], /came back as a different disk/);
  expect(readFileSync(other).equals(before)).toBe(true);
  await verify(daemon.uri(), 7);
  const { alarms, dirty_blocks } = await liveStatus(daemon);
  expect(alarms).toEqual([{ kind: 'volume_failed', volume: 'data', message: expect.stringContaining('right disk') }]);
  expect(dirty_blocks).toBe(4);
  expect(daemon.log).toMatch(/lost touch with the volume[\s\S]*came back as a different disk/);
}

async function expectTakenBack(daemon, ours) {
  await verify(daemon.uri(), 0, UNCACHED);
  await daemon.run('drain');
  expect(bytesAt(ours)).toEqual([7, 7, 7, 7]);
  expect(daemon.log).toContain('is back, and is the same disk');
}

test('an NBD server that comes back with another disk is kept out until the right one returns', async (context) => {
  const [ours, other] = twoDisks();
  const { daemon, serve } = await behindServer(context, ours);
  await serve(other);
  await expectKeptOut(daemon, other);
  await serve(ours);
  await expectTakenBack(daemon, ours);
});

test('a copy that only a cached block gives away stays out when that block has gone, and after a restart', async (context) => {
  const [ours, copy] = twoDisks();
  const { daemon, serve } = await behindServer(context, ours);
  await daemon.stop();
  await daemon.start();
  copyFileSync(ours, copy);
  overwrite(copy, OTHERS[1], Buffer.alloc(BLOCK, 1));
  await serve(copy);
  await expectKeptOut(daemon, copy);
  await write(daemon.uri(), 9, OTHERS);
  await refused(daemon, ['drain'], /came back as a different disk/);
  await daemon.kill();
  await refused(daemon, ['drain'], /different disk or has been changed: blocks in the cache differ/);
  await daemon.run('accept', 'data');
  await daemon.run('drain');
  expect(bytesAt(copy)).toEqual([7, 7, 7, 7]);
});

test('a block device that fails and then answers as another disk is kept out too', async (context) => {
  needs(context, ...LOOP_NEEDS, 'qemu-io');
  const [ours, other] = twoDisks();
  const [ourBytes, otherBytes] = [readFileSync(ours), readFileSync(other)];
  const path = await loopDevice(ours);
  const daemon = await withDirtyData({ volumes: {}, config: { volume: [{ name: 'data', path }] } });
  async function become(content) {
    writeFileSync(ours, content);
    await runTool('losetup', ['--set-capacity', path]);
  }
  await become('');
  await expect(verify(daemon.uri(), 0, UNCACHED)).rejects.toThrow();
  await become(otherBytes);
  await expectKeptOut(daemon, ours);
  await become(ourBytes);
  await expectTakenBack(daemon, ours);
});

test('a cache that fails a read and then answers as another device is not written to', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await (await formatted({ config: { memory: { size: '0B' } } })).start();
  const ssd = daemon.path('ssd.img');
  await write(daemon.uri(), 7);
  await daemon.run('drain');
  // Reads past the end fail, while writes there would succeed.
  truncateSync(ssd, 3 * BLOCK);
  overwrite(ssd, 0, Buffer.alloc(BLOCK));
  await verify(daemon.uri(), 7);
  await write(daemon.uri(), 8, OTHERS);
  await verify(daemon.uri(), 8, OTHERS);
  // The periodic check of open files may have seen the shortened file by now, too.
  const alarms = (await liveStatus(daemon)).alarms.filter(({ kind }) => kind !== 'file_lost');
  expect(alarms).toMatchObject([{ kind: 'cache_failed', message: expect.stringContaining('another device') }]);
  expect(statSync(ssd).size).toBe(3 * BLOCK);
});
