import { once } from 'node:events';
import { closeSync, fsyncSync, openSync, readdirSync, readFileSync, statSync, writeFileSync, writeSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { native } from '../../../src/base/system/native.js';
import { MIB, TIB } from '../../../src/base/units.js';
import { createCacheFile } from '../../../src/devices/local/cache-file.js';
import { tryLock } from '../../../src/devices/local/file-lock.js';
import { openDevice } from '../../../src/devices/local/open-device.js';
import { LOOP_NEEDS, sparseFile } from '../../support/devices.js';
import { mountImage } from '../../support/mount.js';
import { runTool } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';

test('file extents lead to the bytes on the disk, however many there are', async (context) => {
  needs(context, ...LOOP_NEEDS, 'mkfs.ext4', 'addon');
  const image = sparseFile(32 * MIB);
  const { folder, release } = await mountImage(image, join(dirname(image), 'mount'), { format: 'ext4' });
  const fd = openSync(join(folder, 'table'), 'w');
  const offsets = Array.from({ length: 600 }, (_, index) => index * 8192);
  for (const offset of offsets) writeSync(fd, String(offset).padStart(8), offset);
  fsyncSync(fd);
  const extents = native.fileExtents(fd);
  closeSync(fd);
  await release();
  const disk = readFileSync(image);
  expect(extents.map((extent) => extent.logicalBytes)).toEqual(offsets);
  expect(extents.map(({ physicalBytes: at }) => Number(disk.toString('latin1', at, at + 8)))).toEqual(offsets);
});

test('a failed call throws its errno', (context) => {
  needs(context, 'addon');
  expect(() => native.flock(-1)).toThrow(expect.objectContaining({ code: 'EBADF' }));
});

test('an addon left from another version is set aside, with the remedy', async (context) => {
  needs(context, 'addon');
  const script = `
    const path = ${JSON.stringify(packagePath('build/Release/thermocline.node'))};
    const { flock } = require(path);
    require.cache[path].exports = { flock };
    import(${JSON.stringify(packagePath('dist/base/system/native.js'))})
      .then(({ native, nativeProblem }) => console.log(native, nativeProblem));`;
  expect(await runTool(process.execPath, ['-e', script])).toMatch(/^undefined .*another version.*npm run install/);
});

test('closing a device leaves no descriptor or thread behind', async () => {
  const path = sparseFile(MIB);
  async function useOnce() {
    const device = await openDevice(path);
    await Promise.all([device.read(0, new Uint8Array(512)), device.flush(), device.writeZeroes(0, 4096)]);
    await device.close();
    return readdirSync('/proc/self/fd').length + readdirSync('/proc/self/task').length;
  }
  const first = await useOnce();
  for (let round = 0; round < 8; round++) await useOnce();
  expect(await useOnce()).toBeLessThan(first + 4);
});

test('a process waits for its I/O, then ends though the device is open; a busy worker can be stopped', async () => {
  const opening = `import(${JSON.stringify(packagePath('dist/devices/local/open-device.js'))})
    .then(({ openDevice }) => openDevice(${JSON.stringify(sparseFile(MIB))}))`;
  const script = `${opening}.then((device) => (globalThis.kept = device).flush()).then(() => console.log('done'))`;
  expect(await runTool(process.execPath, ['-e', script])).toBe('done\n');

  const worker = new Worker(
    `${opening}.then(async (device) => {
      require('node:worker_threads').parentPort.postMessage('open');
      for (;;) await device.write(0, new Uint8Array(4096));
    })`,
    { eval: true },
  );
  await once(worker, 'message');
  expect(await worker.terminate()).toBe(1);
});

test('a cache file is private and fully allocated, whatever an interrupted attempt left', async () => {
  const path = join(scratchFolder(), 'ssd.img');
  writeFileSync(`${path}.partial`, Buffer.alloc(20 * MIB, 1), { mode: 0o600 });
  await createCacheFile(path, 17 * MIB);
  const { blocks, mode } = statSync(path);
  expect(readFileSync(path).equals(Buffer.alloc(17 * MIB))).toBe(true);
  expect(blocks * 512).toBeGreaterThanOrEqual(17 * MIB);
  expect(mode & 0o777).toBe(0o600);
  expect(readdirSync(dirname(path))).toEqual(['ssd.img']);
});

test('a cache file that cannot be made leaves the old one', async () => {
  const path = join(scratchFolder(), 'ssd.img');
  writeFileSync(path, 'old');
  await expect(createCacheFile(path, 4096 * TIB)).rejects.toMatchObject({ problem: expect.stringMatching(/4 PiB/) });
  expect(readdirSync(dirname(path))).toEqual(['ssd.img']);

  const rival = openSync(`${path}.partial`, 'w');
  onTestFinished(() => closeSync(rival));
  tryLock(rival);
  await expect(createCacheFile(path, MIB)).rejects.toThrow('Another process');
  expect(readFileSync(path, 'utf8')).toBe('old');
});
