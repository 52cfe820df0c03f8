import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { HotMapFile } from '../../src/daemon/hot-map/hot-map-file.js';
import { TestDaemon } from '../support/daemon.js';
import { eventually } from '../support/run.js';
import { needs } from '../support/tools.js';
import { BLOCK, formatted, liveStatus, overwrite, SOME, verify, write } from './scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

const MAP = 'state/hot-map.json';
const refilled = (daemon) => eventually('the refill', () => daemon.log.includes('refilled the cache'));

/** A stopped ephemeral cache that held SOME. */
async function used(cache = {}) {
  const daemon = new TestDaemon({
    config: { cache: { ephemeral: true, mode: 'write-through', policy: 'lru', ...cache } },
  });
  await daemon.start();
  await write(daemon.uri(), 7);
  await daemon.stop();
  return daemon;
}

test("a wiped SSD is refilled with just what it held, in the volume's present state", async () => {
  const daemon = await used();
  rmSync(daemon.path('ssd.img'));
  for (const offset of SOME) overwrite(daemon.volumePath(), offset, Buffer.alloc(BLOCK, 8));
  await refilled(await daemon.start());
  await verify(daemon.uri(), 8);
  expect(await liveStatus(daemon)).toMatchObject({ cached_blocks: SOME.length, read_misses: 0 });
});

test('a map that is copied to a running replica warms it, as far as its volume reaches', async () => {
  const primary = await used();
  const replica = await (await formatted({ volumes: { data: 8 * MIB } })).start();
  copyFileSync(primary.path(MAP), replica.path(MAP));
  await replica.run('reload');
  await refilled(replica);
  await verify(replica.uri(), 0, SOME.slice(0, 3));
  expect(await liveStatus(replica)).toMatchObject({ cached_blocks: 3, read_misses: 0 });
});

test('a damaged or newer map costs only the refill', async () => {
  const daemon = await used();
  const map = JSON.parse(readFileSync(daemon.path(MAP), 'utf8'));
  const damaged = [
    { ...map, volumes: [{ name: 'data', ranks: 'AAAA' }] },
    { ...map, version: 2 },
  ].map((one) => JSON.stringify(one));
  for (const text of [...damaged, '\0\0']) {
    rmSync(daemon.path('ssd.img'));
    writeFileSync(daemon.path(MAP), text);
    await daemon.start();
    await verify(daemon.uri(), 7);
    expect(daemon.log).toContain('going on without the hot map');
    await daemon.kill();
  }
});

test('what the policy has learnt outlasts a restart', async () => {
  const daemon = await used({ policy: 'hybrid' });
  const file = new HotMapFile(daemon.path(MAP));
  const map = await file.read();
  // The last factor's evidence, which these few requests do not touch.
  map.model[map.model.length - 1] = 1234;
  await file.write(map);
  await daemon.start();
  await write(daemon.uri(), 9, [20 * MIB]);
  await daemon.stop();
  const later = await file.read();
  expect(later.ranks).not.toEqual(map.ranks);
  expect(later.model.at(-1)).toBe(1234);
});
