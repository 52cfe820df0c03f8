import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, truncateSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import * as pool from '../../../src/base/memory/buffer-pool.js';
import { GIB, KIB, MIB } from '../../../src/base/units.js';
import { exerciseDevice, LOOP_NEEDS, loopDevice, sparseFile } from '../../support/devices.js';
import { eventually, runTool } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';

const FUSE_NEEDS = ['root', 'nbdkit', 'nbdfuse', '/dev/fuse'];

async function startTool(name, args, readyFile) {
  const child = spawn(name, args, { stdio: 'ignore' });
  const exited = once(child, 'exit');
  onTestFinished(async () => void (child.kill('SIGKILL') && (await exited)));
  await eventually(name, () => existsSync(readyFile));
}

/** A FUSE file over a RAM disk behind nbdkit's filters. */
async function fuseFile(folder, filters, ...parameters) {
  const [socket, mountPoint, kitPid, fusePid] = ['sock', 'fuse', 'kit', 'pid'].map((name) => join(folder, name));
  mkdirSync(mountPoint);
  const flags = filters.map((filter) => `--filter=${filter}`);
  await startTool('nbdkit', ['-f', '-P', kitPid, '-U', socket, ...flags, 'memory', '64M', ...parameters], kitPid);
  await startTool('nbdfuse', ['-C', '1', '-P', fusePid, join(mountPoint, 'disk'), '--unix', socket], fusePid);
  onTestFinished(() => runTool('umount', ['--lazy', mountPoint]));
  return join(mountPoint, 'disk');
}

async function mountExt4(device) {
  const folder = scratchFolder();
  await runTool('mkfs.ext4', ['-q', device]);
  await runTool('mount', [device, folder]);
  onTestFinished(() => runTool('umount', [folder]));
  return folder;
}

describe.each(['aio', 'workers'])('on %s', (io) => {
  let openDevice: typeof import('../../../src/devices/local/open-device.js').openDevice;
  beforeAll(async () => {
    vi.resetModules();
    // The freshly loaded modules must know the buffers of the pool that the test takes from.
    vi.doMock('../../../src/base/memory/buffer-pool.js', async () => pool);
    vi.stubEnv('THERMOCLINE_NO_ADDON', io === 'workers' ? '1' : '');
    ({ openDevice } = await import('../../../src/devices/local/open-device.js'));
  });

  async function open(path, options = {}) {
    const device = await openDevice(path, options);
    onTestFinished(() => device.close());
    return device;
  }

  async function expectFaithful(path, options, info, rounds = 3) {
    const device = await open(path, options);
    expect(device.info).toMatchObject({ io, ...info });
    const expected = await exerciseDevice(device, rounds);
    await device.close();
    expect(expected.equals(readFileSync(path))).toBe(true);
  }

  test.for(['cache', 'volume'])('a sparse file as a %s holds what was written', async (role) => {
    // Large enough for a round to overflow the queue.
    await expectFaithful(sparseFile(2 * MIB), { role }, { kind: 'file' });
  });

  test('a file on tmpfs works without direct I/O, and says so', async (context) => {
    needs(context, '/dev/shm');
    const folder = mkdtempSync('/dev/shm/thermocline-test-');
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const info = { direct: false, physicalSectorBytes: 4096, note: expect.stringContaining('page cache') };
    await expectFaithful(sparseFile(256 * KIB, folder), { role: 'cache' }, info);
  });

  test.for([
    [512, 'cache'],
    [4096, 'cache'],
    [4096, 'volume'],
  ])('a block device with %i-byte sectors works as a %s', async ([sectorBytes, role], context) => {
    needs(context, ...LOOP_NEEDS);
    const path = await loopDevice(sparseFile(256 * KIB), `--sector-size=${sectorBytes}`);
    const info = { kind: 'block-device', direct: true, sectorBytes, physicalSectorBytes: sectorBytes };
    await expectFaithful(path, { role, exclusive: true }, info);
  });

  test('files on a 4Kn disk work, also with a ragged end; the mounted disk is refused', async (context) => {
    needs(context, ...LOOP_NEEDS, 'mkfs.ext4');
    const disk = await loopDevice(sparseFile(16 * MIB), '--sector-size=4096');
    const folder = await mountExt4(disk);
    await expectFaithful(
      sparseFile(256 * KIB, folder),
      {},
      { direct: true, sectorBytes: 4096, physicalSectorBytes: 4096 },
    );
    await expectFaithful(sparseFile(256 * KIB + 512, folder), {}, { direct: false });
    await expect(open(disk, { exclusive: true })).rejects.toMatchObject({ problem: expect.stringMatching(/mounted/) });
  });

  test('an image on a loop device, and a read-only disk, are refused', async (context) => {
    needs(context, ...LOOP_NEEDS);
    const file = sparseFile(MIB);
    const disk = await loopDevice(file, '--read-only');
    await expect(open(file, { exclusive: true })).rejects.toThrow(`attached to ${disk}`);
    await expect(open(disk)).rejects.toThrow('is read-only');
    expect((await open(disk, { readOnly: true })).sizeBytes).toBe(MIB);
  });

  test('an exclusive file has one user at a time', async () => {
    const path = sparseFile(MIB);
    const first = await open(path, { exclusive: true });
    await expect(open(path, { exclusive: true })).rejects.toMatchObject({ problem: expect.stringMatching(/in use/) });
    await first.close();
    await open(path, { exclusive: true });
  });

  test('what is not a device is refused', async () => {
    const folder = scratchFolder();
    await expect(open(join(folder, 'absent'))).rejects.toMatchObject({ problem: expect.stringMatching(/not exist/) });
    await expect(open(folder)).rejects.toMatchObject({ problem: expect.stringMatching(/neither a file/) });
  });

  test('requests that it must not serve fail, and change nothing', async () => {
    const path = sparseFile(MIB);
    const [device, sector] = [await open(path), new Uint8Array(512).fill(1)];
    await expect(device.write(MIB, sector)).rejects.toMatchObject({ name: 'IoError', code: 'EINVAL' });
    await expect(device.write(100, sector)).rejects.toMatchObject({ code: 'EINVAL' });
    await expect((await open(path, { readOnly: true })).write(0, sector)).rejects.toMatchObject({ code: 'EROFS' });
    await device.close();
    await expect(device.write(0, sector)).rejects.toMatchObject({ code: 'EBADF' });
    expect(readFileSync(path).equals(Buffer.alloc(MIB))).toBe(true);
  });

  test('a read past the end of a file that shrank is an error, not stale bytes', async () => {
    const path = sparseFile(MIB);
    const device = await open(path, { role: 'cache' });
    truncateSync(path, 4096);
    await expect(device.read(0, new Uint8Array(8192))).rejects.toMatchObject({ code: 'EIO' });
  });

  test('a request larger than any pooled buffer works beyond 4 GiB, and close waits for writes', async () => {
    const path = sparseFile(5 * GIB);
    const [data, into] = [Buffer.alloc(65 * MIB, 'thermocline'), Buffer.alloc(65 * MIB)];
    const writer = await open(path);
    await writer.write(4 * GIB, data);
    const last = writer.write(4 * GIB, data.subarray(0, 4096).fill(9));
    await writer.close();
    await last;
    await (await open(path)).read(4 * GIB, into);
    expect(into.equals(data)).toBe(true);
  });

  test('trim never frees the space of a cache, and that of a volume given the addon', async () => {
    const path = sparseFile(MIB);
    const [cache, volume] = [await open(path, { role: 'cache' }), await open(path)];
    await cache.write(0, new Uint8Array(MIB).fill(1));
    await cache.trim(0, MIB);
    expect(statSync(path).blocks * 512).toBeGreaterThanOrEqual(MIB);
    await volume.trim(0, MIB);
    expect(statSync(path).blocks * 512 < MIB / 2).toBe(io === 'aio');
  });

  test('a volume on FUSE receives a batch of writes in order', async (context) => {
    needs(context, ...FUSE_NEEDS);
    const log = join(scratchFolder(), 'log');
    const device = await open(await fuseFile(dirname(log), ['log'], `logfile=${log}`));
    const offsets = Array.from({ length: 600 }, (_, index) => index * 64 * KIB);
    await Promise.all(offsets.map((offset, index) => device.write(offset, new Uint8Array((1 + (index % 7)) * 8192))));
    const arrived = [...readFileSync(log, 'utf8').matchAll(/ Write id=\d+ offset=(\w+)/g)];
    expect(arrived.map((match) => Number(match[1]))).toEqual(offsets);
  });

  test('a volume that hangs does not hold up the cache', async (context) => {
    needs(context, ...FUSE_NEEDS);
    const control = join(scratchFolder(), 'pause');
    const volume = await open(await fuseFile(dirname(control), ['pause'], `pause-control=${control}`));
    const cache = await open(sparseFile(256 * KIB), { role: 'cache' });
    const remote = connect(control);
    onTestFinished(() => void remote.destroy());
    remote.write('p');
    await once(remote, 'data');
    let finished = 0;
    const stalled = Array.from({ length: 12 }, (_, index) =>
      volume[index % 2 ? 'read' : 'write'](index * 4096, new Uint8Array(4096)).then(() => finished++),
    );
    stalled.push(volume.flush());
    await exerciseDevice(cache, 2);
    expect(finished).toBe(0);
    remote.write('r');
    await Promise.all(stalled);
  });

  test.for(['disk', 'file'])(
    'a cache %s that hangs with its queue full does not hold up the event loop',
    async (kind, context) => {
      needs(context, ...FUSE_NEEDS, ...LOOP_NEEDS, 'mkfs.ext4');
      const control = join(scratchFolder(), 'pause');
      const disk = await loopDevice(
        await fuseFile(dirname(control), ['pause'], `pause-control=${control}`),
        '--direct-io=on',
      );
      const path = kind === 'disk' ? disk : sparseFile(8 * MIB, await mountExt4(disk));
      const cache = await open(path, { role: 'cache' });
      await cache.write(0, new Uint8Array(8 * MIB).fill(5));
      const remote = connect(control);
      onTestFinished(() => void remote.destroy());
      remote.write('p');
      await once(remote, 'data');
      const blocks = Array.from({ length: 300 }, () => new Uint8Array(4096));
      const reads = Promise.all(blocks.map((block, index) => cache.read(index * 8192, block)));
      // Only this thread can end the pause.
      await new Promise((resolve) => setImmediate(resolve));
      remote.write('r');
      await reads;
      expect(blocks.every((block) => block[4095] === 5)).toBe(true);
    },
  );

  test("a failing device's errors reach the caller", async (context) => {
    needs(context, ...FUSE_NEEDS);
    const parameters = ['error-pread=EIO', 'error-pwrite=ENOSPC', 'error-rate=1'];
    const device = await open(await fuseFile(scratchFolder(), ['error'], ...parameters));
    await expect(device.read(0, new Uint8Array(512))).rejects.toMatchObject({ name: 'IoError', code: 'EIO' });
    await expect(device.write(0, new Uint8Array(512))).rejects.toMatchObject({ name: 'IoError', code: 'ENOSPC' });
  });
});
