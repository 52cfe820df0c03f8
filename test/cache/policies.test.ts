import { expect, test, vi } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { RAM_POLICIES, SSD_POLICIES } from '../../src/policies/registry.js';
import { filled, PAGE, withEngine } from './rig.js';

test.each(Object.keys(SSD_POLICIES))('no commit waits for the volume when %s is full', (name) =>
  withEngine({ cacheBytes: 2 * MIB, createSsdPolicy: SSD_POLICIES[name] }, async (rig) => {
    for (let step = 0; step < 900; step++) await rig.read(((step * 7) % 300) * 3 * PAGE);
    const tiers = new Set();
    rig.engine.onRequest(({ tier }) => tiers.add(tier));
    for (let page = 0; page < 10; page++) {
      await rig.write(512 * MIB + page * PAGE, 1);
      await rig.flush();
    }
    expect(tiers).toEqual(new Set(['ssd']));
  }),
);

test.each([
  ['lru', true],
  ['gd2l', false],
])('after copies into RAM have gone unread, %s takes the next: %s', (name, isCopied) => {
  const create = RAM_POLICIES[name];
  vi.spyOn(RAM_POLICIES, 'gd2l').mockImplementationOnce(create);
  return withEngine({ memoryBytes: 4 * PAGE }, async (rig) => {
    for (let page = 0; page < 10; page++) await rig.write(page * 3 * PAGE, 1);
    for (let page = 0; page < 10; page++) await rig.read(page * 3 * PAGE);
    await rig.read(27 * PAGE);
    expect(rig.status().ramHits > 0).toBe(isCopied);
  });
});

test('a write that the policy does not want leaves once it is clean', () => {
  const createSsdPolicy = (context) => Object.assign(SSD_POLICIES.lru(context), { admit: () => false });
  return withEngine({ createSsdPolicy }, async (rig) => {
    await rig.write(0, 1);
    await rig.write(0, 2);
    expect([rig.status().dirtyBlocks, await rig.read(0)]).toEqual([2, filled(2)]);
    await rig.engine.drain();
    expect([rig.status().cachedBlocks, await rig.atHome(0)]).toEqual([0, filled(2)]);
  });
});
