import { cpSync, rmSync } from 'node:fs';
import { beforeEach, expect, test, vi } from 'vitest';
import { UserError } from '../../src/base/errors.js';
import { silentLog } from '../../src/base/log.js';
import { MIB } from '../../src/base/units.js';
import { loadConfig } from '../../src/config/load.js';
import { formatCache } from '../../src/daemon/setup/format.js';
import { openCache } from '../../src/daemon/setup/open-cache.js';
import { environment, thermocline } from '../support/daemon.js';
import { needs, scratchFolder } from '../support/tools.js';
import { BLOCK, bytesAt, SOME, withDirtyData } from './scenario.js';

// Each test runs a dozen commands in a row.
vi.setConfig({ testTimeout: 400_000 });
beforeEach((context) => needs(context, 'qemu-io'));

/** Kills a command at each of its steps in turn, from the same cache and state, and returns what `look` finds. */
async function interruptEverywhere(daemon, args, look) {
  const saved = scratchFolder();
  for (const socket of ['control', 'fuse']) rmSync(daemon.path(`state/${socket}.sock`), { force: true });
  for (const name of ['state', 'ssd.img']) cpSync(daemon.path(name), `${saved}/${name}`, { recursive: true });
  const found = [];
  for (let step = 1, code = -1; code === -1; step++) {
    rmSync(daemon.stateDir, { recursive: true });
    cpSync(saved, daemon.folder, { recursive: true });
    const NODE_OPTIONS = `--import=${new URL('die-at-step.mjs', import.meta.url)}`;
    const env = { ...environment(), NODE_OPTIONS, DIE_AT_STEP: String(step) };
    ({ code } = await thermocline([...args, '-c', daemon.configPath], { env }));
    expect(code).toBeLessThan(1);
    found.push(await look());
  }
  return found;
}

async function started(daemon, use) {
  const cache = await openCache(loadConfig(daemon.configPath), { log: silentLog });
  try {
    await cache.start();
    return await use(cache);
  } finally {
    await cache.close();
  }
}

async function firstByte({ engine }, volumeId) {
  const block = new Uint8Array(BLOCK);
  await engine.volume(volumeId).read(SOME[0], block);
  return block[0];
}

test('an interrupted init leaves the old cache, then a refusal that --force mends, then the new cache', async () => {
  const daemon = await withDirtyData();
  await daemon.kill();
  daemon.configure({ cache: { size: '8MiB' } });
  const found = await interruptEverywhere(daemon, ['init', '--force'], () =>
    started(daemon, async (cache) => `${cache.engine.status().capacityBlocks}: ${await firstByte(cache, 0)}`).catch(
      async (error) => {
        expect(error).toBeInstanceOf(UserError);
        await formatCache(loadConfig(daemon.configPath), { force: true });
        return 'refused';
      },
    ),
  );
  expect(found.filter((state, index) => state !== found[index - 1])).toEqual(['4064: 7', 'refused', '2016: 0']);
});

test('an interrupted removal of a volume completes at the next start, and harms no other', async () => {
  const daemon = await withDirtyData({ volumes: { old: 64 * MIB, data: 64 * MIB } });
  await daemon.kill();
  daemon.configure({ volume: [{ name: 'data', path: 'data.img' }] });
  const found = await interruptEverywhere(daemon, ['drain'], () =>
    started(
      daemon,
      async (cache) => `${cache.volumes.records.all().map(({ name }) => name)}: ${await firstByte(cache, 1)}`,
    ),
  );
  expect(found.length).toBeGreaterThan(3);
  expect(new Set(found)).toEqual(new Set(['data: 7']));
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);
});
