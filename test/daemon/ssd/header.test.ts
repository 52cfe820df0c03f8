import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { silentLog } from '../../../src/base/log.js';
import { GIB, KIB, MIB, TIB } from '../../../src/base/units.js';
import { formattedBytes, geometryFor, resizeWarning } from '../../../src/config/geometry.js';
import { encodeRecord, readRecord } from '../../../src/daemon/identity/metadata.js';
import { readHeader, writeHeader } from '../../../src/daemon/ssd/header.js';
import { SequenceStamper } from '../../../src/daemon/ssd/sequence-stamper.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';

const label = { cacheId: '00112233445566778899aabbccddeeff', geometry: geometryFor(16 * MIB) };

async function formatted() {
  const device = new MemoryDevice(16 * MIB);
  await writeHeader(device, label);
  return device;
}

async function edit(device, offsetBytes, change) {
  const sector = Buffer.alloc(512);
  await device.read(offsetBytes, sector);
  change(sector);
  await device.write(offsetBytes, sector);
  return sector;
}

async function witness(device, storedSequence) {
  const witness = new SequenceStamper(device, await readHeader(device), { storedSequence }, silentLog);
  await witness.start();
  await witness.stop();
}

test('format 3 of the header keeps its bytes', async () => {
  const sector = await edit(await formatted(), 0, () => {});
  expect(sector.toString('latin1', 0, 16)).toBe('THERMOCLINE SSD\n');
  expect(sector.toString('hex', 16, 64)).toBe(
    `0300000000100000${label.cacheId}e00f00000000000000000200000000000000000000000000`,
  );
  expect(sector.readUInt32LE(64)).toBe(crc32(sector.subarray(0, 64)));
});

test('witnesses alternate, so a torn one leaves the one before', async () => {
  const device = await formatted();
  for (const sequence of [5, 2 ** 40, 2 ** 40 + 1]) await witness(device, sequence);
  expect(await readHeader(device)).toMatchObject({ ...label, stampedSequence: 2 ** 40 + 1 });
  await edit(device, 4 * KIB, (sector) => sector.fill(7, 30));
  expect(await readHeader(device)).toMatchObject({ stampedSequence: 2 ** 40, nextStamp: 0 });
});

test('a flipped bit in the label is survived, but a device that was partitioned since is not ours', async () => {
  const device = await formatted();
  await edit(device, 0, (sector) => (sector[41] ^= 1));
  expect(await readHeader(device)).toMatchObject(label);
  await edit(device, 0, (sector) => sector.fill(0).writeUInt16LE(0xaa55, 510));
  expect(await readHeader(device)).toBeUndefined();
});

test('a newer header is refused', async () => {
  const device = await formatted();
  await edit(device, 0, (sector) => {
    sector.writeUInt32LE(4, 16);
    sector.writeUInt32LE(crc32(sector.subarray(0, 64)), 64);
  });
  await expect(readHeader(device)).rejects.toThrow(/has format 4/);
});

test('a record that is missing, damaged, misplaced or newer is refused', () => {
  const read = (text) => readRecord({ metadata: () => text, setMetadata: undefined }, 'a');
  expect(read(encodeRecord('a', [1]))).toEqual([1]);
  for (const text of [undefined, encodeRecord('a', [1]).replace('[1]', '[2]'), encodeRecord('b', [1])]) {
    expect(() => read(text)).toThrow(/damaged/);
  }
  const json = '{"version":2,"value":1}';
  expect(() => read(`${crc32(`a${json}`).toString(16).padStart(8, '0')} ${json}`)).toThrow(/has format 2/);
});

test.each([
  [16 * MIB, 4],
  [512 * GIB, 4],
  [TIB, 8],
  [2 * TIB, 16],
  [8 * TIB, 64],
])('a cache of %d bytes gets %d KiB blocks, and fills its device', (bytes, kib) => {
  expect(geometryFor(bytes).blockBytes).toBe(kib * KIB);
  expect(formattedBytes(geometryFor(bytes))).toBe(bytes);
});

test('a large cache has a longer ring, and one that an older release formatted does not count as resized', () => {
  const wanted = { sizeBytes: 8 * GIB };
  const older = { blockBytes: 4 * KIB, slots: (8 * GIB - 128 * KIB) / (4 * KIB) };
  expect(geometryFor(8 * GIB).dataOffsetBytes).toBe(MIB);
  expect([older, geometryFor(8 * GIB)].map((each) => resizeWarning(wanted, each))).toEqual([undefined, undefined]);
  expect(resizeWarning(wanted, geometryFor(9 * GIB)).message).toMatch(/cache.size/);
});
