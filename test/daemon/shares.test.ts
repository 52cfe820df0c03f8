import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { loadConfig } from '../../src/config/load.js';
import { TestDaemon } from '../support/daemon.js';
import { needs } from '../support/tools.js';
import { formatted, liveStatus, write } from './scenario.js';

const withShares = (...shares) =>
  ['data', 'noisy', 'capped'].map((name, index) => ({ name, path: `${name}.img`, ...shares[index] }));
const volumes = { data: 64 * MIB, noisy: 256 * MIB, capped: 64 * MIB };
const scattered = (count) => Array.from({ length: count }, (_, index) => index * MIB);

test('min_share keeps a volume cached through a flood, and max_share caps another', async (context) => {
  needs(context, 'qemu-io');
  const volume = withShares({ min_share: '40%' }, {}, { max_share: '10%' });
  const cache = { mode: 'write-through', size: '8MiB', compression: 'off' };
  const daemon = await (await formatted({ volumes, config: { cache, volume } })).start();
  await write(daemon.uri('capped'), 1, scattered(32), MIB / 16);
  await write(daemon.uri('data'), 1, scattered(32), MIB / 16);
  const { capacity_blocks, volumes: before } = await liveStatus(daemon);
  expect(before[2].cached_blocks).toBeLessThanOrEqual(capacity_blocks / 10);
  await write(daemon.uri('noisy'), 1, scattered(256), MIB / 16);
  const [data, noisy] = (await liveStatus(daemon)).volumes;
  expect(data.cached_blocks).toBe(512);
  expect(noisy.cached_blocks).toBeGreaterThan(capacity_blocks / 3);
});

test.for([
  [[{ min_share: '50%', max_share: '40%' }], /min_share.*above max_share/s],
  [[{ min_share: '50%' }, { min_share: '45%' }], /min_share.*makes 95%/s],
  [[{ max_share: 0.5 }], /max_share.*percentage/s],
])('the shares %j are refused', ([shares, pattern]) => {
  const { configPath } = new TestDaemon({ volumes, config: { volume: withShares(...shares) } });
  expect(() => loadConfig(configPath)).toThrow(pattern);
});
