import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../src/base/units.js';
import { DEFAULT_HDD, meanAccessMs } from '../../../src/devices/model/disk-model.js';
import { diskModelOf, ioCostsOf, profileSchema, requestMs } from '../../../src/devices/model/profile.js';
import { readProfile } from '../../../src/devices/model/profile-file.js';
import { PRESET_PROFILES } from '../../../src/devices/model/profile-presets.js';
import { scratchFolder } from '../../support/tools.js';

const MEASURED = {
  version: 1,
  name: 'array',
  costs: [
    { request_bytes: 8 * KIB, random_read_ms: 6, sequential_read_ms: 0.1 },
    { request_bytes: MIB, random_read_ms: 14, sequential_read_ms: 8 },
  ],
};

function readSaved(content) {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'disk.json'), content);
  return readProfile('disk.json', folder);
}

test('costs are interpolated between sizes, and extended at the streaming rate', () => {
  const profile = profileSchema.parse(MEASURED);
  expect(requestMs(profile, 'random_read', 512)).toBe(6);
  expect(requestMs(profile, 'random_read', (8 * KIB + MIB) / 2)).toBeCloseTo(10);
  expect(requestMs(profile, 'random_write', 3 * MIB)).toBeCloseTo(30);
});

test('a profile gives a model with its costs', () => {
  const model = diskModelOf(profileSchema.parse(MEASURED));
  expect(model).toMatchObject({ kind: 'hdd', bytesPerMs: MIB / 8 });
  expect(meanAccessMs(model, false)).toBeCloseTo(6 - 8 / 128);
});

test('presets are valid, and lead back to their models', async () => {
  for (const profile of PRESET_PROFILES.values()) expect(profileSchema.parse(profile)).toEqual(profile);
  const hdd = diskModelOf(await readProfile(' HDD'));
  for (const [key, value] of Object.entries(DEFAULT_HDD)) {
    expect(hdd[key], key).toEqual(typeof value === 'number' ? expect.closeTo(value, 6) : value);
  }
  // Seven of its eight channels fill its link with 8 KiB reads, so a profile shows no more.
  expect(diskModelOf(await readProfile('ssd'))).toMatchObject({ kind: 'ssd', channels: 7 });
  expect(ioCostsOf(await readProfile('ssd'), await readProfile('hdd-15k'))).toEqual({
    ssdReadMs: expect.closeTo(0.116, 2),
    ssdWriteMs: expect.closeTo(0.116, 2),
    backingReadMs: expect.closeTo(5.65, 1),
    backingWriteMs: expect.closeTo(5.88, 1),
    backingMsPerByte: expect.closeTo(1 / 153_600, 9),
  });
});

test('a file saved on Windows reads like a clean one', async () => {
  const text = `\uFEFF${JSON.stringify(MEASURED, null, 2).replaceAll('\n', '\r\n')}`;
  expect(await readSaved(Buffer.from(text, 'utf16le'))).toMatchObject(MEASURED);
});

test.each([
  [JSON.stringify({ ...MEASURED, version: 2, novelty: true }), /has version 2/],
  [JSON.stringify({ ...MEASURED, costs: MEASURED.costs.toReversed() }), /costs: request_bytes must grow/],
  [JSON.stringify({ ...MEASURED, costs: [{ ...MEASURED.costs[0], random_read_ms: -1 }] }), /costs: 0: random_read_ms/],
  ['null', /is not a device profile/],
  ['', /is not JSON/],
])('a bad file is refused: %#', async (content, message) => {
  await expect(readSaved(content)).rejects.toMatchObject({ problem: expect.stringMatching(message) });
});

test('an unknown name lists the presets', async () => {
  await expect(readProfile('floppy')).rejects.toMatchObject({ remedy: expect.stringContaining('hdd, hdd-15k, ssd') });
});
