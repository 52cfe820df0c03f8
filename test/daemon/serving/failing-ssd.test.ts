import { randomBytes } from 'node:crypto';
import { truncateSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { IoError } from '../../../src/base/errors.js';
import { silentLog } from '../../../src/base/log.js';
import { MIB } from '../../../src/base/units.js';
import { loadConfig } from '../../../src/config/load.js';
import { startDaemon } from '../../../src/daemon/daemon.js';
import { openDevice } from '../../../src/devices/local/open-device.js';
import { connectNbdDevice } from '../../../src/devices/nbd/nbd-device.js';
import { eventually } from '../../support/run.js';
import { BLOCK, formatted, liveStatus, overwrite } from '../scenario.js';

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

test('an SSD that fails its reads is taken out of service, and the alarm and the log give the cause', async () => {
  const files = await formatted({ config: { cache: { mode: 'write-through' }, memory: { size: 0 } } });
  const data = randomBytes(64 * BLOCK);
  overwrite(files.volumePath(), 4 * MIB, data);
  let ssd: object;
  vi.mocked(openDevice).mockImplementation(async (path, options) => {
    const device = await real.openDevice(path, options);
    if (path.endsWith('ssd.img')) ssd = device;
    return device;
  });
  onTestFinished(() => void vi.mocked(openDevice).mockReset());
  const lines = [];
  const keep = (fields, message) => lines.push(JSON.stringify({ ...fields, message }));
  const daemon = await startDaemon(loadConfig(files.configPath), { log: { ...silentLog, warn: keep, error: keep } });
  onTestFinished(() => daemon.stop());
  await daemon.engine.warm(0, { offsetBytes: 4 * MIB, lengthBytes: data.length });
  Object.assign(ssd, { submit: undefined, read: () => Promise.reject(new IoError('EIO', 'it is worn out')) });

  const client = await connectNbdDevice(files.uri());
  const found = Buffer.alloc(data.length);
  for (let at = data.length - BLOCK; at >= 0; at -= BLOCK)
    await client.read(4 * MIB + at, found.subarray(at, at + BLOCK));
  await client.close();
  expect(found.equals(data)).toBe(true);
  const alarms = [{ kind: 'cache_failed', message: expect.stringContaining('it is worn out') }];
  expect(await liveStatus(files)).toMatchObject({ alarms, checksum_errors: 0 });
  await eventually('the alarm in the log', () => lines.some((line) => /cache_failed.*worn out/.test(line)));
  expect(lines[0]).toMatch(/"EIO".*worn out.*the SSD failed a read/);
});
