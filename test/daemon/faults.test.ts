import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { exerciseDevice, LOOP_NEEDS, loopDevice, sparseFile } from '../support/devices.js';
import { eventually, releaseAfterTest, runTool } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';
import {
  BLOCK,
  bytesAt,
  formatted,
  liveStatus,
  nbdkit,
  OTHERS,
  overwrite,
  refused,
  SOME,
  verify,
  withDirtyData,
  write,
} from './scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

const alarmsOf = async (daemon) => (await liveStatus(daemon)).alarms.map(({ kind }) => kind);
const IO_ERROR = /Input\/output error/;

test('with the SSD gone and nothing dirty, the volumes serve, and its return brings back nothing stale', async () => {
  const daemon = await withDirtyData();
  await daemon.run('drain');
  await daemon.stop();
  renameSync(daemon.path('ssd.img'), daemon.path('away.img'));
  await daemon.start();
  await verify(daemon.uri(), 7, SOME.slice(0, 1));
  await write(daemon.uri(), 8, SOME.slice(2));
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 8, 8]);
  expect(await daemon.run('status')).toMatch(/NEEDS ATTENTION.*ALARM cache_failed: .*ssd.img is missing/s);
  expect(await daemon.stop()).toBe(0);

  renameSync(daemon.path('away.img'), daemon.path('ssd.img'));
  await daemon.start();
  await verify(daemon.uri(), 8, SOME.slice(2));
  expect(await alarmsOf(daemon)).toEqual([]);
});

test('with the SSD gone, only dirty blocks fail, and they come back with it', async () => {
  const daemon = await withDirtyData();
  await daemon.kill();
  renameSync(daemon.path('ssd.img'), daemon.path('away.img'));
  await daemon.start();
  await verify(daemon.uri(), 0, OTHERS);
  await expect(verify(daemon.uri(), 7, [SOME[3]])).rejects.toThrow(IO_ERROR);
  expect(await alarmsOf(daemon)).toEqual(['cache_failed', 'data_lost']);
  expect(JSON.parse(await daemon.run('lost', '--json'))).toEqual(
    SOME.map((offset_bytes) => ({ volume: 'data', offset_bytes, length_bytes: BLOCK })),
  );
  await refused(daemon, ['drain'], /lost|cannot/i);
  await daemon.stop();

  renameSync(daemon.path('away.img'), daemon.path('ssd.img'));
  await daemon.start();
  await verify(daemon.uri(), 7);
});

test('a wiped SSD that held dirty data stops the start until the loss is acknowledged', async () => {
  const daemon = await withDirtyData();
  await daemon.stop();
  const blank = Buffer.alloc(16 * MIB);
  writeFileSync(daemon.path('ssd.img'), blank);
  await refused(daemon, ['serve'], /no Thermocline header.*16 KiB of writes/);
  await refused(daemon, ['discard', 'data'], /would give up 16 KiB.*--force/s);
  expect(await daemon.run('discard', 'data', '--force')).toContain('Gave up 16 KiB');
  await daemon.start();
  await verify(daemon.uri(), 0);
  await daemon.stop();
  expect(readFileSync(daemon.path('ssd.img')).equals(blank)).toBe(true);
});

test('scrub finds rotten blocks: a clean one is fetched again, a dirty one fails until discarded', async () => {
  const daemon = await withDirtyData({ config: { memory: { size: 0 } } });
  await write(daemon.uri(), 21, [OTHERS[0]]);
  await daemon.run('drain');
  await write(daemon.uri(), 22, [SOME[0]]);
  await write(daemon.uri(), 23, [SOME[1]]);
  const ssd = readFileSync(daemon.path('ssd.img'));
  for (const value of [21, 22])
    overwrite(daemon.path('ssd.img'), ssd.indexOf(Buffer.alloc(BLOCK, value)), Buffer.of(1));

  const scrub = await daemon.attempt('scrub', '--json');
  expect([scrub.code, JSON.parse(scrub.stdout)]).toEqual([1, { checked_blocks: 7, dropped_blocks: 1, lost_blocks: 1 }]);
  await verify(daemon.uri(), 21, [OTHERS[0]]);
  await expect(verify(daemon.uri(), 22, [SOME[0]])).rejects.toThrow(IO_ERROR);
  expect(await daemon.run('lost')).toMatch(new RegExp(`data +${SOME[0]} +4096\n4 KiB lost`));
  await refused(daemon, ['discard', 'data', '--all', '--force'], /Stop the daemon/);
  await daemon.run('discard', 'data', '--force');
  await verify(daemon.uri(), 7, [SOME[0]]);
  await verify(daemon.uri(), 23, [SOME[1]]);
  expect(await alarmsOf(daemon)).toEqual([]);
});

test('a failing volume keeps its blocks dirty and fails a drain, while another carries on', async (context) => {
  needs(context, 'nbdkit');
  const [disk, other] = [sparseFile(64 * MIB), sparseFile(64 * MIB)];
  const trigger = `${disk}.fail`;
  const uri = await nbdkit(disk, ['error'], 'error-pwrite-rate=100%', `error-pwrite-file=${trigger}`);
  const volume = [
    { name: 'data', path: uri },
    { name: 'other', path: other },
  ];
  const daemon = await withDirtyData({ config: { volume } });
  writeFileSync(trigger, '');
  await write(daemon.uri('other'), 8);
  await refused(daemon, ['drain'], /data.*still has 16 KiB dirty.*EIO/);
  expect(bytesAt(other)).toEqual([8, 8, 8, 8]);
  expect(await liveStatus(daemon)).toMatchObject({
    dirty_blocks: 4,
    alarms: [{ kind: 'volume_failed', volume: 'data' }],
  });
  await verify(daemon.uri(), 7);
  rmSync(trigger);
  await daemon.run('drain');
  expect(bytesAt(disk)).toEqual([7, 7, 7, 7]);
});

test('a volume that is missing at the start keeps its dirty data, while another serves', async () => {
  const daemon = await withDirtyData({ volumes: { data: 64 * MIB, other: 64 * MIB } });
  await daemon.stop();
  renameSync(daemon.volumePath(), daemon.path('away.img'));
  await daemon.start();
  await write(daemon.uri('other'), 8);
  expect(await alarmsOf(daemon)).toEqual(['volume_failed']);
  await refused(daemon, ['drain'], /"data"/);
  await daemon.stop();
  renameSync(daemon.path('away.img'), daemon.volumePath());
  await daemon.run('drain');
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);
});

test('a full state disk loses no acknowledged write, and writes resume once there is room', async (context) => {
  needs(context, 'root');
  const small = join(scratchFolder(), 'small');
  mkdirSync(small);
  await runTool('mount', ['-t', 'tmpfs', '-o', 'size=4m', 'tmpfs', small]);
  releaseAfterTest(() => runTool('umount', ['--lazy', small]));
  const daemon = await withDirtyData({ config: { state_dir: small } });
  expect(() => writeFileSync(join(small, 'filler'), Buffer.alloc(4 * MIB))).toThrow(/ENOSPC/);

  // The file of recent commits has room of its own, so the fault shows only once SQLite is handed them.
  const acknowledged = [];
  let tries = 0;
  await eventually('the alarm', async () => {
    const offset = 20 * MIB + (tries++ % 40) * 16 * BLOCK;
    if (await write(daemon.uri(), 8, [offset]).catch(() => false)) acknowledged.push(offset);
    return (await alarmsOf(daemon)).includes('mapping_failed');
  });
  await verify(daemon.uri(), 7);
  rmSync(join(small, 'filler'));
  await eventually('a write to succeed', () => write(daemon.uri(), 9, OTHERS));
  await daemon.kill();
  await daemon.start();
  await verify(daemon.uri(), 7);
  await verify(daemon.uri(), 9, OTHERS);
  if (acknowledged.length > 0) await verify(daemon.uri(), 8, acknowledged);
});

test.for([
  [512, 512],
  [512, 4096],
  [4096, 512],
  [4096, 4096],
])('a cache with %d-byte sectors before a volume with %d-byte sectors', async ([ssdSector, hddSector], context) => {
  needs(context, ...LOOP_NEEDS);
  const disk = sparseFile(MIB);
  const cache = { path: await loopDevice(sparseFile(16 * MIB), `--sector-size=${ssdSector}`), size: undefined };
  const volume = [{ name: 'data', path: await loopDevice(disk, `--sector-size=${hddSector}`) }];
  const daemon = await (await formatted({ config: { cache, volume } })).start();
  const client = await connectNbdDevice(daemon.uri());
  const expected = await exerciseDevice(client, 3).finally(() => client.close());
  await daemon.kill();
  await daemon.run('drain');
  expect(readFileSync(disk).equals(expected)).toBe(true);
});

test('under load on a slow volume, every drain ends and every change of mode keeps the data', async (context) => {
  needs(context, 'nbdkit');
  const disk = sparseFile(2 * MIB);
  const volume = [{ name: 'data', path: await nbdkit(disk, ['delay'], 'delay-write=2ms') }];
  const daemon = await (await formatted({ config: { volume } })).start();
  const client = await connectNbdDevice(daemon.uri());
  let loaded = true;
  const load = (async () => {
    for (;;) {
      await client.writeZeroes(0, client.sizeBytes);
      const expected = await exerciseDevice(client, 4);
      if (!loaded) return expected;
    }
  })().finally(() => client.close());
  const operate = async () => {
    for (const mode of ['pass-through', 'write-back', 'write-around', 'write-back', 'write-through', 'write-back']) {
      daemon.configure({ cache: { mode } });
      process.kill(daemon.pid, 'SIGHUP');
      await eventually(mode, async () => (await liveStatus(daemon)).mode === mode);
      if (mode === 'write-back') await daemon.run('drain');
    }
  };
  const [expected] = await Promise.all([load, operate().finally(() => (loaded = false))]);
  await daemon.run('drain');
  expect(readFileSync(disk).equals(expected)).toBe(true);
});
