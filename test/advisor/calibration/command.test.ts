import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { readProfile } from '../../../src/devices/model/profile-file.js';
import { thermocline } from '../../support/daemon.js';
import { scratchFolder } from '../../support/tools.js';

function setUp() {
  const cwd = scratchFolder();
  const data = randomBytes(16 * MIB);
  writeFileSync(join(cwd, 'disk.img'), data);
  const calibrate = (...args) => thermocline(['calibrate', ...args, '--duration', '1s'], { cwd });
  return { cwd, calibrate, isIntact: () => readFileSync(join(cwd, 'disk.img')).equals(data) };
}

it('writes a profile that the other commands read, and leaves nothing else changed', async () => {
  const { cwd, calibrate, isIntact } = setUp();
  const reading = await calibrate('disk.img');
  expect(reading).toMatchObject({ code: 0, stderr: expect.stringContaining('may be those of RAM') });
  expect((await readProfile('disk.img.profile.json', cwd)).costs[0].random_write_ms).toBeUndefined();

  expect(await calibrate('disk.img', '--scratch', 'scratch.tmp', '--price', '0.08')).toMatchObject({ code: 0 });
  const profile = await readProfile('disk.img.profile.json', cwd);
  expect(profile.price_per_gib_month).toBe(0.08);
  expect(profile.costs[0].random_write_ms).toBeGreaterThan(0);
  expect(readdirSync(cwd).sort()).toEqual(['disk.img', 'disk.img.profile.json']);
  expect(isIntact()).toBe(true);
});

it('never takes an existing file for its scratch space or its output', async () => {
  const { calibrate, isIntact } = setUp();
  for (const flag of ['--scratch', '--output']) {
    expect(await calibrate('disk.img', flag, 'disk.img')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('left alone'),
    });
  }
  expect(isIntact()).toBe(true);
});

it('lists the presets with their sources', async () => {
  expect((await thermocline(['calibrate', '--presets'])).stdout).toMatch(/^hdd +Modelled: 7,200 rpm/m);
});
