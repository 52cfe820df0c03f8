import { expect, test, vi } from 'vitest';
import { silentLog } from '../../../src/base/log.js';
import { MIB } from '../../../src/base/units.js';
import { geometryFor } from '../../../src/config/geometry.js';
import { SequenceStamper } from '../../../src/daemon/ssd/sequence-stamper.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';

test('a start that fails before recovery has ended leaves the header in the format that it had', async () => {
  const device = new MemoryDevice(MIB);
  const write = vi.spyOn(device, 'write');
  const header = { cacheId: 'ab'.repeat(16), geometry: geometryFor(MIB), stampedSequence: 1, nextStamp: 0 };
  const witness = new SequenceStamper(device, header, { storedSequence: 5 }, silentLog);
  await witness.stop();
  expect(write).not.toHaveBeenCalled();
  await witness.start();
  await witness.stop();
  expect(write).toHaveBeenCalledOnce();
});
