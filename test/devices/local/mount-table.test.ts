import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { emptyMountPointAbove } from '../../../src/devices/local/mount-table.js';
import { needs, scratchFolder } from '../../support/tools.js';

test('an empty mount point is found through links, and a mounted one or a longer name is not', async (context) => {
  needs(context, 'findmnt');
  const folder = scratchFolder();
  const [ssd, link, fstab] = ['the ssd', 'link', 'fstab'].map((name) => join(folder, name));
  mkdirSync(ssd);
  symlinkSync(ssd, link);
  const targets = [ssd.replace(' ', '\\040'), 'none', '/', '/proc'];
  writeFileSync(fstab, targets.map((target) => `LABEL=fast ${target} ext4 nofail\n`).join(''));
  vi.stubEnv('LIBMOUNT_FSTAB', fstab);
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(await emptyMountPointAbove(join(link, 'new/cache.img'))).toBe(ssd);
  expect(await emptyMountPointAbove(`${ssd}2/cache.img`)).toBeUndefined();
  expect(await emptyMountPointAbove('/proc/cache.img')).toBeUndefined();
});
