import { copyFileSync, cpSync, renameSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { loadConfig } from '../../../src/config/load.js';
import { formatCache } from '../../../src/daemon/setup/format.js';
import { TestDaemon } from '../../support/daemon.js';
import { LOOP_NEEDS, loopDevice, sparseFile } from '../../support/devices.js';
import { mountImage } from '../../support/mount.js';
import { eventually, runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';
import {
  BLOCK,
  bytesAt,
  formatted,
  liveStatus,
  OTHERS,
  overwrite,
  refused,
  SOME,
  verify,
  withDirtyData,
  write,
} from '../scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

const volume = (name, path = `${name}.img`) => ({ name, path });

test('a disk that was renamed and grown keeps its dirty data and a warm cache', async () => {
  const daemon = await withDirtyData();
  await daemon.stop();
  renameSync(daemon.volumePath(), daemon.path('moved.img'));
  truncateSync(daemon.path('moved.img'), 96 * MIB);
  daemon.configure({ volume: [volume('data', 'moved.img')] });
  await daemon.start();
  expect(await liveStatus(daemon)).toMatchObject({ cached_blocks: 7, volumes: [{ size_bytes: 96 * MIB }] });
  await verify(daemon.uri(), 7);
  await write(daemon.uri(), 8, [96 * MIB - BLOCK]);
  await daemon.stop();

  truncateSync(daemon.path('moved.img'), 64 * MIB);
  await refused(daemon, ['serve'], /32 MiB smaller/);
  await refused(daemon, ['accept', 'data'], /cannot take the writes/);
  await daemon.run('discard', 'data', '--all', '--force');
  await daemon.start();
  await verify(daemon.uri(), 0);
});

test('a different disk gets no dirty data, and the right one still can', async () => {
  const daemon = await withDirtyData();
  await daemon.kill();
  const other = sparseFile(64 * MIB);
  daemon.configure({ volume: [volume('data', other)] });
  await refused(daemon, ['serve'], /different disk.*16 KiB of writes.*accept data.*discard data --all/s);
  overwrite(other, 1024, Buffer.from('a superblock'));
  await refused(daemon, ['drain'], /block at byte 0 is not what/);
  expect(bytesAt(other)).toEqual([0, 0, 0, 0]);
  daemon.configure({ volume: [volume('data')] });
  await daemon.run('drain');
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);
});

test('a file written after a clean stop is refused while dirty, until it is accepted', async () => {
  const daemon = await withDirtyData();
  await daemon.stop();
  overwrite(daemon.volumePath(), OTHERS[0], Buffer.alloc(BLOCK, 9));
  await refused(daemon, ['serve'], /modified after the daemon stopped/);
  await refused(daemon, ['drain'], /modified after the daemon stopped/);
  expect(await daemon.run('accept', 'data')).toContain('Accepted');
  await daemon.start();
  expect(await liveStatus(daemon)).toMatchObject({ cached_blocks: 4, dirty_blocks: 4 });
  await verify(daemon.uri(), 9, [OTHERS[0]]);
  await verify(daemon.uri(), 7);
});

test('after a kill, a change under a clean block drops the clean blocks', async () => {
  const daemon = await withDirtyData();
  await daemon.run('drain');
  await daemon.kill();
  for (const offset of SOME) overwrite(daemon.volumePath(), offset, Buffer.alloc(BLOCK, 9));
  await daemon.start();
  expect(daemon.log).toContain('dropped its clean blocks');
  await verify(daemon.uri(), 9);
});

test('our own writes to the sampled blocks raise no alarm after a kill, even on a copy of the disk', async () => {
  const daemon = await withDirtyData();
  const sampled = [0, MIB, 32 * MIB, 64 * MIB - BLOCK];
  await write(daemon.uri(), 1, sampled);
  await daemon.run('drain');
  await write(daemon.uri(), 2, sampled);
  await daemon.kill();
  copyFileSync(daemon.volumePath(), daemon.path('copy.img'));
  daemon.configure({ volume: [volume('data', 'copy.img')] });
  await daemon.start();
  expect(await liveStatus(daemon)).toMatchObject({ cached_blocks: 11, dirty_blocks: 4 });
});

test('a mounted disk is refused, and a mount behind our back is noticed afterwards', async (context) => {
  needs(context, ...LOOP_NEEDS, 'mkfs.ext4');
  const image = sparseFile(64 * MIB);
  await runTool('mkfs.ext4', ['-q', image]);
  const daemon = await (await formatted({ config: { volume: [volume('data', image)] } })).start();
  await write(daemon.uri(), 7, [50 * MIB]);
  await daemon.kill();
  const mount = await mountImage(image, daemon.path('mnt'));
  await refused(daemon, ['drain'], /is mounted on .*mnt/);
  const other = new TestDaemon({ config: { cache: { path: mount.device, size: undefined } } });
  await expect(formatCache(loadConfig(other.configPath), { force: true })).rejects.toThrow(/the cache.*is mounted/);
  await mount.release();
  await eventually('the loop device to go', async () => (await runTool('losetup', ['-j', image])) === '');
  await refused(daemon, ['serve'], /block at byte 0 is not what/);
});

test('one disk cannot be two volumes, or a volume and a cache', async (context) => {
  needs(context, ...LOOP_NEEDS);
  const daemon = await formatted();
  const format = (changes) => {
    daemon.configure(changes);
    return formatCache(loadConfig(daemon.configPath), { force: true });
  };
  symlinkSync(daemon.volumePath(), daemon.path('alias.img'));
  await expect(format({ volume: [volume('data'), volume('alias')] })).rejects.toThrow(/same storage as volume "data"/);
  await expect(format({ volume: [volume('ssd')] })).rejects.toThrow(/same storage as the cache/);
  await expect(format({ cache: { path: 'data.img' } })).rejects.toThrow(/is a Thermocline cache device/);
  const loop = await loopDevice(daemon.volumePath());
  await expect(format({ volume: [volume('data', loop)] })).rejects.toThrow(/same storage as the cache/);
});

test('a volume is added by listing it, and can be removed only once drained', async () => {
  const daemon = await withDirtyData();
  await daemon.stop();
  writeFileSync(daemon.volumePath('logs'), Buffer.alloc(16 * MIB, 3));
  daemon.configure({ volume: [volume('logs'), { ...volume('data'), read_only: true }] });
  await refused(daemon, ['serve'], /read_only/);
  daemon.configure({ volume: [volume('logs')] });
  await refused(daemon, ['serve'], /"data" is no longer in.*drain data/s);
  daemon.configure({ volume: [volume('logs'), volume('data')] });
  await daemon.start();
  await verify(daemon.uri('logs'), 3);
  await write(daemon.uri('logs'), 4, OTHERS);
  await daemon.run('drain', 'data');
  await daemon.stop();
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);

  daemon.configure({ volume: [volume('logs')] });
  await (await daemon.start()).kill();
  // This one takes over the id of "data", and must not see its blocks.
  writeFileSync(daemon.volumePath('new'), Buffer.alloc(16 * MIB, 5));
  daemon.configure({ volume: [{ ...volume('new'), read_only: true }, volume('logs')] });
  await daemon.start();
  await verify(daemon.uri('new'), 5);
  await verify(daemon.uri('logs'), 4, OTHERS);
  await expect(write(daemon.uri('new'), 6)).rejects.toThrow();
});

test('a missing, damaged, foreign or old mapping is never taken for an empty cache', async () => {
  const foreign = await formatted();
  const daemon = await formatted();
  const [mapping, old, current] = ['state/mapping.sqlite', 'old', 'current'].map((name) => daemon.path(name));
  const restore = (from) => {
    rmSync(daemon.stateDir, { recursive: true });
    cpSync(from, daemon.stateDir, { recursive: true, filter: (path) => !path.endsWith('.sock') });
  };
  cpSync(daemon.stateDir, old, { recursive: true });
  await daemon.start();
  await write(daemon.uri(), 7);
  await daemon.stop();
  cpSync(daemon.stateDir, current, { recursive: true });

  rmSync(mapping);
  await refused(daemon, ['serve'], /no mapping/);
  await refused(daemon, ['init'], /is a Thermocline cache whose mapping is not in/);
  writeFileSync(mapping, '');
  await refused(daemon, ['serve'], /damaged/);
  restore(current);
  overwrite(mapping, 4096, Buffer.alloc(16_384, 0xaa));
  await refused(daemon, ['drain'], /damaged/);
  // An interrupted `init --force` leaves the same: a new header beside the old mapping.
  restore(foreign.stateDir);
  await refused(daemon, ['serve'], /belongs to another cache/);
  restore(old);
  await refused(daemon, ['serve'], /out of date/);
  await refused(daemon, ['status'], /out of date/);
  restore(current);
  await daemon.start();
  await verify(daemon.uri(), 7);
});

test('a deleted SQLite log is noticed after a kill', async () => {
  const daemon = await withDirtyData();
  const witnessed = () => bytesAt(daemon.path('ssd.img'), [BLOCK + 56, 2 * BLOCK + 56]).join();
  const before = witnessed();
  await write(daemon.uri(), 8);
  await eventually('the witness', () => witnessed() !== before);
  await daemon.kill();
  rmSync(daemon.path('state/mapping.sqlite-wal'));
  await refused(daemon, ['serve'], /out of date/);
});
