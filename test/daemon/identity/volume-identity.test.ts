import { expect, test, vi } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { takeSamples } from '../../../src/daemon/identity/samples.js';
import { describeVolume, findChange } from '../../../src/daemon/identity/volume-identity.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';

/** Loop devices have no hardware id, so the block device and what sysfs says of it are made up. */
const sysfs = vi.hoisted(() => ({ attributes: {} }));
vi.mock('../../../src/devices/local/sysfs.js', async (original) => ({
  ...(await original()),
  statOrNothing: () => ({ isBlockDevice: () => true, isFile: () => false, rdev: 0n }),
  readAttribute: (path) => sysfs.attributes[path.replace('/sys/dev/block/0:0/', '')],
}));

const partition = (start) => ({ partition: '1', start, '../wwid': 'naa.1' });

test.for([
  ['another world-wide name', { wwid: 'naa.1' }, { wwid: 'naa.2' }, 'its hardware id is naa.2, and was naa.1'],
  ['another LVM id', { 'dm/uuid': 'LVM-a' }, { 'dm/uuid': 'LVM-b' }, 'its hardware id is LVM-b, and was LVM-a'],
  ['another partition', partition('8'), partition('16'), 'its hardware id is naa.1+16, and was naa.1+8'],
  ['the same name on another driver', { wwid: 'naa.1' }, { 'device/wwid': 'naa.1' }, undefined],
  ['a bridge that hides the name', { wwid: 'naa.1' }, { wwid: 't10.bridge' }, undefined],
])('a disk with the same content and %s', async ([, before, now, change]) => {
  const [volume, device] = [{ name: 'data', path: 'disk' }, new MemoryDevice(4 * MIB)];
  sysfs.attributes = before;
  const record = await describeVolume(0, volume, device.sizeBytes);
  sysfs.attributes = now;
  expect(await findChange(record, await takeSamples(device), volume.path, device, () => {})).toBe(change);
});
