import { truncateSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { IoError } from '../../../src/base/errors.js';
import { silentLog } from '../../../src/base/log.js';
import { MIB } from '../../../src/base/units.js';
import { loadConfig } from '../../../src/config/load.js';
import { startDaemon } from '../../../src/daemon/daemon.js';
import { openDevice } from '../../../src/devices/local/open-device.js';
import { formatted } from '../scenario.js';

vi.mock('../../../src/devices/local/open-device.js', { spy: true });
const real = await vi.importActual<{ openDevice: typeof openDevice }>('../../../src/devices/local/open-device.js');

/** Breaks one kind of request on the SSD, from its next opening on. */
function failOnSsd(request: 'read' | 'write') {
  vi.mocked(openDevice).mockImplementation(async (path, options) => {
    const device = await real.openDevice(path, options);
    if (path.endsWith('ssd.img')) device[request] = () => Promise.reject(new IoError('EIO', 'it is worn out'));
    return device;
  });
  onTestFinished(() => void vi.mocked(openDevice).mockReset());
}

async function serve({ configPath }) {
  const daemon = await startDaemon(loadConfig(configPath), { log: silentLog });
  onTestFinished(() => daemon.stop());
  return daemon;
}

test('an ephemeral cache serves uncached when its SSD has turned read-only', async () => {
  const files = await formatted({ config: { cache: { ephemeral: true, mode: 'write-through' } } });
  failOnSsd('write');
  const daemon = await serve(files);
  expect(daemon.status().alarms).toMatchObject([{ kind: 'cache_failed' }]);
});

test('a write-back SSD that cannot be opened again is not let go, since writes may reach it at any moment', async () => {
  const files = await formatted();
  const daemon = await serve(files);
  failOnSsd('read');
  truncateSync(files.volumePath(), 96 * MIB);
  await expect(daemon.reload()).rejects.toThrow(/cannot be opened again/);
});
