import { execFileSync } from 'node:child_process';
import {
  copyFileSync,
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { negotiate } from '../../src/devices/nbd/negotiate.js';
import { TestDaemon, thermocline } from '../support/daemon.js';
import { eventually, runTool } from '../support/run.js';
import { findTool, needs } from '../support/tools.js';
import {
  BLOCK,
  bytesAt,
  liveStatus,
  nbdkit,
  overwrite,
  refused,
  SOME,
  verify,
  withDirtyData,
  write,
} from './scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

const EPHEMERAL = { ephemeral: true, mode: 'write-through', policy: 'lru' };
/** More blocks than a start compares, so that most of them can change unseen. */
const SPAN = [4 * MIB];
const UNSEEN = [4 * MIB + 3 * BLOCK];

function ephemeral() {
  return new TestDaemon({ config: { cache: EPHEMERAL } });
}

async function fill(daemon) {
  await write(daemon.uri(), 7, SPAN, MIB / 2);
  await eventually('the blocks to be cached', async () => (await liveStatus(daemon)).cached_blocks === 128);
}

async function lineage(daemon) {
  const { wire, info } = await negotiate({ endpoint: { path: daemon.socket }, exportName: 'data' }, 60_000);
  wire.socket.destroy();
  return info.description;
}

test('it starts with no command whatever was lost, and an attached device can still reconnect', async () => {
  const daemon = await ephemeral().start();
  const ssd = daemon.path('ssd.img');
  const losses = {
    'a blank SSD': () => writeFileSync(ssd, Buffer.alloc(16 * MIB)),
    'an SSD of ones': () => writeFileSync(ssd, Buffer.alloc(16 * MIB, 0xff)),
    'no cache file': () => rmSync(ssd),
    'no state': () => rmSync(daemon.stateDir, { recursive: true }),
    'damaged state': () => writeFileSync(daemon.path('state/mapping.sqlite'), 'rubbish'),
    'neither state nor SSD': () => [ssd, daemon.stateDir].map((path) => rmSync(path, { recursive: true })),
  };
  for (const [value, [loss, lose]] of Object.entries(losses).entries()) {
    const before = await lineage(daemon);
    await write(daemon.uri(), value);
    await daemon.kill();
    lose();
    await daemon.start();
    await verify(daemon.uri(), value);
    expect((await liveStatus(daemon)).alarms, loss).toEqual([]);
    expect((await lineage(daemon)) === before, loss).toBe(!loss.includes('state'));
    await eventually('the new cache to fill', async () => (await liveStatus(daemon)).cached_blocks >= SOME.length);
  }
});

test('it stays warm over a clean stop only if the volume cannot have been written to', async () => {
  const daemon = await ephemeral().start();
  await fill(daemon);
  await daemon.stop();
  await daemon.start();
  expect(daemon.log).not.toContain('afresh');
  expect((await liveStatus(daemon)).cached_blocks).toBe(128);

  await daemon.stop();
  await runTool('touch', ['-r', daemon.volumePath(), daemon.path('times')]);
  overwrite(daemon.volumePath(), UNSEEN[0], Buffer.alloc(BLOCK, 8));
  await runTool('touch', ['-r', daemon.path('times'), daemon.volumePath()]);
  await daemon.start();
  await verify(daemon.uri(), 8, UNSEEN);

  // A command in between must not vouch for the volume.
  await daemon.kill();
  overwrite(daemon.volumePath(), UNSEEN[0], Buffer.alloc(BLOCK, 9));
  await daemon.run('scrub');
  await daemon.start();
  await verify(daemon.uri(), 9, UNSEEN);
});

test('a network volume that was used elsewhere is not served from old blocks, even with the key taken out', async (context) => {
  needs(context, 'nbdkit');
  const daemon = ephemeral();
  const uri = await nbdkit(daemon.volumePath(), []);
  daemon.configure({ volume: [{ name: 'data', path: uri }] });
  await daemon.start();
  for (const [value, cache] of [
    [8, {}],
    [9, { ephemeral: false }],
  ]) {
    await fill(daemon);
    await daemon.stop();
    await write(uri, value, UNSEEN);
    daemon.configure({ cache });
    await daemon.start();
    await verify(daemon.uri(), value, UNSEEN);
  }
});

test('it overwrites neither a filesystem nor another cache', async (context) => {
  needs(context, 'mkfs.ext4');
  const [daemon, neighbour] = [ephemeral(), await ephemeral().start()];
  const ssd = daemon.path('ssd.img');
  const dirty = await withDirtyData();
  await Promise.all([neighbour.kill(), dirty.kill()]);
  const contents = [
    [/holds data/, () => runTool('mkfs.ext4', ['-q', ssd, '16M'])],
    [/another Thermocline cache/, () => copyFileSync(neighbour.path('ssd.img'), ssd)],
    [/another Thermocline cache/, () => copyFileSync(dirty.path('ssd.img'), ssd)],
  ];
  for (const [message, put] of contents) {
    await put();
    const before = readFileSync(ssd);
    await refused(daemon, ['serve'], message);
    expect(readFileSync(ssd).equals(before)).toBe(true);
  }
});

test('it is refused with write-back and with dirty data, which drain gets rid of', async () => {
  const daemon = await withDirtyData();
  await daemon.kill();
  daemon.configure({ cache: { ephemeral: true } });
  await refused(daemon, ['serve'], /cache.mode = "write-back" is not valid.*ephemeral/s);
  daemon.configure({ cache: EPHEMERAL });
  await refused(daemon, ['serve'], /16 KiB of writes that the volumes lack/);
  cpSync(daemon.path('ssd.img'), daemon.path('kept.img'));
  truncateSync(daemon.path('ssd.img'));
  await refused(daemon, ['serve'], /writes that the volumes lack/);
  cpSync(daemon.path('kept.img'), daemon.path('ssd.img'));
  await daemon.run('drain');
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);
  await daemon.start();
  await verify(daemon.uri(), 7);
});

test('a cache that a reload has taken into write-back is no longer overwritten', async () => {
  const daemon = await ephemeral().start();
  daemon.configure({ cache: { ephemeral: false, mode: 'write-back' } });
  await daemon.run('reload');
  await write(daemon.uri(), 7);
  await daemon.kill();
  rmSync(daemon.stateDir, { recursive: true });
  daemon.configure({ cache: EPHEMERAL });
  await refused(daemon, ['serve'], /another Thermocline cache/);
});

test('without its SSD it serves uncached', async () => {
  const daemon = new TestDaemon({
    config: { cache: { ...EPHEMERAL, path: '/dev/disk/by-id/thermocline-test-absent' } },
  });
  await daemon.start();
  await write(daemon.uri(), 7);
  await verify(daemon.uri(), 7);
  expect((await liveStatus(daemon)).alarms).toMatchObject([{ kind: 'cache_failed' }]);
});

test('a network volume that was out of reach is not served from old blocks after a reload', async (context) => {
  needs(context, 'nbdkit');
  const daemon = ephemeral();
  const remote = { name: 'data', path: await nbdkit(daemon.volumePath(), []) };
  daemon.configure({ volume: [remote] });
  await daemon.start();
  await fill(daemon);
  process.kill(Number(readFileSync(`${daemon.volumePath()}.pid`, 'utf8')), 'SIGKILL');
  await eventually('the loss to be noticed', () => daemon.log.includes('lost touch'));
  overwrite(daemon.volumePath(), UNSEEN[0], Buffer.alloc(BLOCK, 8));
  for (const suffix of ['.pid', '.sock']) rmSync(daemon.volumePath() + suffix);
  await nbdkit(daemon.volumePath(), []);
  writeFileSync(daemon.volumePath('new'), Buffer.alloc(16 * MIB));
  daemon.configure({ volume: [remote, { name: 'new', path: 'new.img' }] });
  await daemon.run('reload');
  await verify(daemon.uri(), 8, UNSEEN);
});

test('an SSD that was partitioned since is not overwritten, though its header has survived', async (context) => {
  needs(context, 'sfdisk');
  const daemon = await ephemeral().start();
  await daemon.kill();
  const ssd = daemon.path('ssd.img');
  execFileSync(findTool('sfdisk'), ['-q', ssd], { input: 'label: dos\n,\n' });
  const before = readFileSync(ssd);
  await expect(daemon.start()).rejects.toThrow(/holds data/);
  expect(readFileSync(ssd).equals(before)).toBe(true);
});

test('no cache file is made where fstab has a filesystem that is not mounted', async (context) => {
  needs(context, 'findmnt');
  const daemon = new TestDaemon({ config: { cache: { ...EPHEMERAL, path: 'ssd/cache.img' } } });
  mkdirSync(daemon.path('ssd'));
  writeFileSync(daemon.path('fstab'), `LABEL=fast ${daemon.path('ssd')}/ ext4 nofail\n`);
  const env = { LIBMOUNT_FSTAB: daemon.path('fstab') };
  const init = await thermocline(['init', '-c', daemon.configPath], { env: { ...process.env, ...env } });
  expect(init).toMatchObject({ code: 1, stderr: expect.stringMatching(/nothing is mounted on .*ssd, where/) });
  await daemon.start({ env });
  await daemon.run('reload');
  expect((await liveStatus(daemon)).alarms).toMatchObject([{ kind: 'cache_failed' }]);
  expect(readdirSync(daemon.path('ssd'))).toEqual([]);
});
