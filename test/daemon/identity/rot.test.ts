import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { silentLog } from '../../../src/base/log.js';
import { MIB } from '../../../src/base/units.js';
import { loadConfig } from '../../../src/config/load.js';
import { openCache } from '../../../src/daemon/setup/open-cache.js';
import { BLOCK, formatted, overwrite } from '../scenario.js';

const MIDDLE = 32 * MIB;

test.for([
  ['the first cached block, which is always compared,', 'keeps', [4 * MIB], 128],
  ['the sample in the middle', 'keeps', [MIDDLE], 128],
  ['that block and one that only a wider look finds', 'drops', [4 * MIB, 4 * MIB + BLOCK], 128],
  ['one block, with too few others to vouch for the disk,', 'drops', [4 * MIB], 32],
  ['the first block of the volume, where a mount leaves its mark,', 'drops', [0], 128],
])('a change to %s %s the cache', async ([, outcome, offsets, blocks]) => {
  const files = await formatted({ config: { cache: { read_ahead: false } } });
  const config = loadConfig(files.configPath);
  overwrite(files.volumePath(), 4 * MIB, randomBytes(blocks * BLOCK));
  const first = await openCache(config, { log: silentLog });
  await first.start();
  await first.engine.warm(0, { offsetBytes: 4 * MIB, lengthBytes: blocks * BLOCK });
  // While the cache is open, so that the file's time does not give it away.
  for (const offset of offsets) overwrite(files.volumePath(), offset, randomBytes(512));
  await first.close();

  const warnings = [];
  const second = await openCache(config, { log: { ...silentLog, warn: (_, message) => warnings.push(message) } });
  await second.start();
  const { cachedBlocks } = second.engine.status();
  await second.close();
  expect(cachedBlocks).toBe(outcome === 'keeps' ? blocks : 0);
  expect(warnings).toContainEqual(expect.stringMatching(outcome === 'keeps' ? /verify --repair/ : /dropped its clean/));
});
