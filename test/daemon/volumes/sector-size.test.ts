import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { chooseSectorBytes } from '../../../src/daemon/volumes/sector-size.js';
import { openDevice } from '../../../src/devices/local/open-device.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';
import { TestDaemon } from '../../support/daemon.js';
import { loopDevice, sparseFile } from '../../support/devices.js';
import { MOUNT_NEEDS } from '../../support/mount.js';
import { runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';

async function onLargeSectors(context, keys = {}) {
  needs(context, ...MOUNT_NEEDS, 'nbdinfo');
  const path = await loopDevice(sparseFile(32 * MIB), '--sector-size=4096');
  const daemon = new TestDaemon({ volumes: {}, config: { volume: [{ name: 'data', path, ...keys }] } });
  const shownBytes = async () =>
    JSON.parse(await runTool('nbdinfo', ['--json', daemon.uri()])).exports[0].block_size_minimum;
  return { daemon, path, shownBytes };
}

test('a 4Kn volume is attached as one, so that what is made on it works on the bare disk', async (context) => {
  const { daemon, path } = await onLargeSectors(context);
  await daemon.run('init');
  await daemon.start();
  onTestFinished(async () => void (await daemon.attempt('detach', 'data')));
  const device = (await daemon.run('attach', 'data')).trim();
  expect(readFileSync(`/sys/block/${basename(device)}/queue/logical_block_size`, 'utf8')).toBe('4096\n');
  await runTool('mkfs.ext4', ['-q', '-T', 'small', device]);
  await daemon.run('detach', 'data');
  await daemon.run('drain');
  expect((await daemon.status()).warnings).toEqual([]);
  await daemon.stop();
  const folder = daemon.path('bare');
  await runTool('mount', ['--mkdir', path, folder]);
  onTestFinished(() => runTool('umount', [folder]));
  expect(existsSync(`${folder}/lost+found`)).toBe(true);
});

test('a 4Kn volume that has been used with 512-byte sectors keeps them, also in a new cache', async (context) => {
  const { daemon, path, shownBytes } = await onLargeSectors(context, { sector_size: 512 });
  writeFileSync(path, 'content of no known kind', { flag: 'r+', flush: true });
  await daemon.run('init');
  daemon.configure({ volume: [{ name: 'data', path }] });
  const warning = /has 4096-byte sectors, but keeps the 512-byte sectors[\s\S]*sector_size = 512/;
  expect((await daemon.attempt('doctor')).stdout).toMatch(warning);
  expect((await daemon.attempt('init', '--force')).stderr).toMatch(warning);
  await daemon.start();
  expect(await shownBytes()).toBe(512);
  await daemon.stop();

  daemon.configure({ volume: [{ name: 'data', path, sector_size: '4KiB' }] });
  await daemon.start();
  expect(await shownBytes()).toBe(4096);
});

const dosTable = (sectors) => {
  const table = Buffer.alloc(512);
  table[450] = 0x83;
  table.writeUInt32LE(256, 454);
  table.writeUInt32LE(sectors, 458);
  table.writeUInt16LE(0xaa55, 510);
  return table;
};
const textAt = (offset, text) => Buffer.concat([Buffer.alloc(offset), Buffer.from(text.padEnd(512))]);
const RELEASED_RECORD = {};

test.for([
  ['blank', Buffer.alloc(512), RELEASED_RECORD, 4096],
  ['of no known kind', textAt(0, 'data'), undefined, 4096],
  ['of no known kind, and was used by the first release', textAt(0, 'data'), RELEASED_RECORD, 512],
  ['a GPT for small sectors', textAt(512, 'EFI PART'), undefined, 512],
  ['a GPT for large sectors', textAt(4096, 'EFI PART'), RELEASED_RECORD, 4096],
  ['a DOS table for small sectors', dosTable(60_000), undefined, 512],
  ['a DOS table for large sectors', dosTable(7000), undefined, 4096],
])('a new or changed 4Kn disk that is %s', async ([, head, earlier, expected]) => {
  const device = new MemoryDevice(32 * MIB);
  await device.write(0, head);
  expect(await chooseSectorBytes(device, 4096, earlier)).toBe(expected);
});

test.for([
  ['mkfs.ext4', ['-b', '1024'], 512],
  ['mkfs.ext4', ['-b', '4096'], 4096],
  ['mkfs.xfs', ['-s', 'size=512'], 512],
  ['mkfs.xfs', ['-s', 'size=4096'], 4096],
])('a 4Kn disk with the work of %s %s', async ([tool, flags, expected], context) => {
  needs(context, tool);
  const image = sparseFile(300 * MIB);
  await runTool(tool, ['-q', ...flags, image]);
  const device = await openDevice(image);
  onTestFinished(() => device.close());
  expect(await chooseSectorBytes(device, 4096, undefined)).toBe(expected);
});
