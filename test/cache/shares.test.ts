import { expect, test } from 'vitest';
import { blockKey } from '../../src/base/io/block-key.js';
import { Random } from '../../src/base/random.js';
import { MIB } from '../../src/base/units.js';
import { Repartitioner } from '../../src/cache/space/forney.js';
import { Partitioned, planPartitions } from '../../src/cache/space/partitioned.js';
import { DEFAULT_HDD } from '../../src/devices/model/disk-model.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { PAGE, withEngine } from './rig.js';

const CACHE = { cacheBytes: 4 * MIB, models: [DEFAULT_HDD, DEFAULT_HDD], settings: { compression: 'off' } };
/** Far enough apart that no read fetches another. */
const offsetOf = (page) => page * 32 * PAGE;

test("Forney's case: waits of 10, 30 and 80 move -15, -5 and +20 of 10,000 pages", () => {
  expect(new Repartitioner().moves([10, 30, 80], 10_000)).toEqual([-15, -5, 20]);
});

test('a partition gains more and more while it warms, a step while warm, and nothing while cooling or cool', () => {
  const repartitioner = new Repartitioner();
  const gains = [80, 85, 90, 90, 85, 95, 60].map((wait) => repartitioner.moves([wait, 100 - wait], 10_000)[0]);
  expect(gains).toEqual([20, 40, 80, 20, 0, 20, 0]);
});

/** The first volume's hit ratio, with the neighbour sending this many requests for each of its own. */
async function hitRatio(rig, random, flood, floodPerRead) {
  const before = rig.status();
  for (let read = 0; read < 1000; read++) {
    await rig.read(offsetOf(Math.floor(random.next() ** 2 * 200)));
    for (let sent = 0; sent < floodPerRead; sent++) await flood();
  }
  return (rig.status().ssdHits - before.ssdHits) / 1000;
}

function pointsLost(policy, operation, shares) {
  return withEngine({ ...CACHE, createSsdPolicy: SSD_POLICIES[policy], shares }, async (rig) => {
    const random = new Random(1);
    const somewhere = () => offsetOf(random.below(700));
    const flood = () => (operation === 'reads' ? rig.read(somewhere(), PAGE, 1) : rig.write(somewhere(), 1, PAGE, 1));
    await hitRatio(rig, random, flood, 0);
    await hitRatio(rig, random, flood, 0);
    const alone = await hitRatio(rig, random, flood, 0);
    return 100 * (alone - (await hitRatio(rig, random, flood, 8)));
  });
}

test.for([
  ['lru', 'reads'],
  ['lru', 'writes'],
  ['hybrid', 'reads'],
  ['hybrid', 'writes'],
])("under %s, a neighbour's flood of %s costs a protected volume at most 2 points", async ([policy, operation]) => {
  const [bare, shielded] = [
    await pointsLost(policy, operation),
    await pointsLost(policy, operation, [{ least: 0.5, most: 1 }]),
  ];
  expect(bare).toBeGreaterThan(2);
  expect(shielded).toBeLessThanOrEqual(2);
});

test.for(Object.keys(SSD_POLICIES))(
  'under %s, max_share binds in an empty cache, and an unused min_share is lent',
  (policy) => {
    const models = [DEFAULT_HDD, DEFAULT_HDD, DEFAULT_HDD];
    const shares = [{ least: 0, most: 0.25 }, undefined, { least: 0.5, most: 1 }];
    const options = { ...CACHE, models, shares, settings: { mode: 'write-through', compression: 'off' } };
    return withEngine({ ...options, createSsdPolicy: SSD_POLICIES[policy] }, async (rig) => {
      for (const id of [0, 1]) await rig.engine.warm(id, { offsetBytes: 0, lengthBytes: (id + 1) * 2 * MIB });
      const shareOf = (id) => rig.status(id).cachedBlocks / rig.engine.status().capacityBlocks;
      expect(shareOf(0)).toBeGreaterThan(0.1);
      expect(shareOf(0)).toBeLessThanOrEqual(0.25);
      expect(shareOf(1)).toBeGreaterThan(0.55);
    });
  },
);

test('adaptive partitions move room to the volume that is waited for, as far as the shares allow', () => {
  const contexts = [];
  const create = (context) => contexts.push(context) && {};
  const plans = planPartitions([{ id: 0 }, { id: 1, share: { least: 0.3, most: 1 } }], true);
  const policy = new Partitioned({ capacity: 10_000 }, create, plans, true);
  const afterEpochs = (epochs) => {
    for (let miss = 0; miss < 1000 * epochs; miss++) {
      const key = blockKey(miss % 2, miss);
      policy.miss(key, { key, cause: 'read', costs: { backingReadMs: miss % 2 === 0 ? 90 : 10 } }, false);
    }
    return contexts.map(({ capacity }) => Math.round(capacity / 10) * 10);
  };
  expect([afterEpochs(0), afterEpochs(10), afterEpochs(100)]).toEqual([
    [5000, 5000],
    [5200, 4800],
    [7000, 3000],
  ]);
});

test('what a policy has learnt outlives the cache, also where volumes have shares', async () => {
  const options = { ...CACHE, createSsdPolicy: SSD_POLICIES.hybrid, shares: [{ least: 0.3, most: 1 }] };
  const modelOf = async ({ engine }) => (await engine.hotMap()).model;
  const learnt = await withEngine(options, async (rig) => {
    await hitRatio(rig, new Random(1), undefined, 0);
    return modelOf(rig);
  });
  await withEngine(options, async (rig) => {
    expect(await modelOf(rig)).not.toEqual(learnt);
    rig.engine.importModel(learnt);
    expect(await modelOf(rig)).toEqual(learnt);
  });
});
