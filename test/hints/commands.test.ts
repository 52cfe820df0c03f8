import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { HintClient } from '../../src/index.js';
import { ControlClient } from '../../src/protocols/control/client.js';
import { startDaemon } from '../support/daemon.js';
import { eventually } from '../support/run.js';

const PIECE = 64 * KIB;
const ODD = 'shop.public."Café ""Orders"" \\ 1"';

function hint(object, startMib, mib, others = {}) {
  const ranges = [{ offset_bytes: startMib * MIB, length_bytes: mib * MIB }];
  return { id: object, object, volume: 'data', kind: 'table', ranges, ...others };
}

const SHOP = [
  hint(ODD, 0, 3),
  hint('shop.public.orders_pkey', 3, 1, { kind: 'index', table: ODD }),
  hint('shop.public.items', 4, 5),
  hint('shop.old.items', 9, 1),
  hint('shop.public.history', 16, 160),
];

async function startShop(config = {}) {
  const daemon = await startDaemon({ config, volumes: { data: 176 * MIB } });
  const client = new HintClient(daemon.stateDir);
  await client.update({ source: 'test', put: SHOP });
  return { daemon, client };
}

/** Reads every piece once, in order or shuffled, and returns how many reads missed. */
async function missesReading(daemon, startMib, mib, shuffled = true) {
  const random = new Random(1);
  const pieces = Array.from({ length: (mib * MIB) / PIECE }, (_, index) => [index, shuffled ? random.next() : 0]);
  const misses = async () => (await new ControlClient(daemon.stateDir).call('GET', '/v1/status')).read_misses;
  const before = await misses();
  const device = await connectNbdDevice(daemon.uri());
  const queue = pieces.sort((a, b) => a[1] - b[1]).values();
  const reader = async (buffer) => {
    for (const [index] of queue) await device.read(startMib * MIB + index * PIECE, buffer);
  };
  await Promise.all(Array.from({ length: 16 }, () => reader(Buffer.alloc(PIECE))));
  await device.close();
  return (await misses()) - before;
}

test('a pinned table still hits after scans of ten times the cache, and after a restart', async () => {
  // LRU keeps nothing through a scan, so only the pin can.
  const { daemon, client } = await startShop({ cache: { policy: 'lru' } });
  expect(await daemon.run('pin', 'Café "Orders" \\ 1')).toContain(ODD);
  const warmed = JSON.parse(await daemon.run('warm', ODD, 'old.items', '--json'));
  expect(warmed).toEqual([
    { name: ODD, size_bytes: 4 * MIB, cached_bytes: 4 * MIB },
    { name: 'shop.old.items', size_bytes: MIB, cached_bytes: MIB },
  ]);
  await missesReading(daemon, 16, 160, false);
  await missesReading(daemon, 16, 160);
  expect(await missesReading(daemon, 0, 4)).toBe(0);
  expect(await missesReading(daemon, 9, 1)).toBeGreaterThan(0);

  await daemon.stop();
  await daemon.start();
  expect(await daemon.run('pin')).toMatch(/not found/);
  await client.update({ source: 'test', put: SHOP });
  await eventually('the pin', async () => (await daemon.status()).pinned_blocks * 4 * KIB === 4 * MIB);
  await missesReading(daemon, 16, 48);
  expect(await missesReading(daemon, 0, 4)).toBe(0);

  expect(await daemon.run('unpin', ODD)).toContain('No table is pinned');
  await missesReading(daemon, 16, 48);
  expect(await missesReading(daemon, 0, 4)).toBeGreaterThan(0);
});

test('pin, unpin and warm refuse what they cannot do, and say why', async () => {
  const { client } = await startShop();
  await expect(client.pin(['items'])).rejects.toThrow(/2 objects.*shop\.old\.items/s);
  await expect(client.pin(['histroy'])).rejects.toThrow('Did you mean "history"?');
  await expect(client.unpin(['items'])).rejects.toThrow('not among the pins');
  await expect(client.warm(['history'])).rejects.toThrow('That is 160 MiB');
  const both = await Promise.allSettled([client.pin(['public.items']), client.pin([ODD])]);
  expect(both.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
  expect(both.find(({ reason }) => reason).reason.message).toContain('would pin 9 MiB');
  expect((await client.pins()).pins).toHaveLength(1);
});

test.for([
  ['{"version": 2, "tables": {}}', 'a newer Thermocline'],
  ['{"version": 1, "tab', 'is damaged'],
])('the daemon serves with the pin file %s, and leaves it alone', async ([content, problem]) => {
  const { daemon, client } = await startShop();
  await daemon.stop();
  writeFileSync(daemon.path('state/pins.json'), content);
  await daemon.start();
  await client.update({ source: 'test', put: SHOP });
  await expect(client.pin([ODD])).rejects.toThrow(problem);
  expect(daemon.log).toContain(problem);
  expect(readFileSync(daemon.path('state/pins.json'), 'utf8')).toBe(content);
});

test('objects and metrics show each table, and a reload changes the rules', async () => {
  const { daemon, client } = await startShop({ metrics: { listen: '127.0.0.1:0' } });
  const many = Array.from({ length: 1200 }, (_, index) => hint(`t${index}`, 12, 1));
  await client.update({ source: 'many', put: many });
  await client.warm(['orders_pkey']);
  await missesReading(daemon, 3, 1);
  const misses = await missesReading(daemon, 0, 3);

  const { objects, total_objects } = JSON.parse(await daemon.run('objects', ODD, '--json'));
  expect(total_objects).toBe(2);
  expect(objects).toMatchObject([
    { name: ODD, size_bytes: 3 * MIB, read_misses: misses, read_hits: 48 - misses },
    { name: 'shop.public.orders_pkey', table: ODD, cached_bytes: MIB, read_hits: 16, hdd_seconds: 0 },
  ]);
  expect(objects[0].hdd_seconds).toBeGreaterThan(0);
  expect(await daemon.run('objects')).toMatch(/orders_pkey +index +\S+ +1 MiB +100% +16 +100%.*1175 more/s);

  const page = await (await fetch(/http:[^"]+\/metrics/.exec(daemon.log)[0])).text();
  expect(page).toContain('thermocline_kind_read_hits_total{kind="index"} 16');
  expect(page).toContain(`thermocline_object_size_bytes{object=${JSON.stringify(ODD)},kind="table"} ${3 * MIB}`);
  expect(page.match(/^thermocline_object_writes_total/gm)).toHaveLength(20);

  daemon.configure({ rule: [{ table: 'orders_pkey', priority: 'pin' }] });
  await daemon.run('reload');
  await eventually("the rule's pin", async () => (await daemon.status()).pinned_blocks * 4 * KIB === MIB);
});

test('the daemon checks hints, and expires them', async () => {
  const { client } = await startShop();
  const send = (others) => client.update({ source: 'app', put: [hint('x', 0, 1, others)] });
  const range = { offset_bytes: 0, length_bytes: 512 };
  await expect(send({ priority: 9 })).rejects.toThrow('priority');
  await expect(send({ kind: 'heap' })).rejects.toThrow('kind');
  await expect(send({ ranges: [{ ...range, offset_bytes: -512 }] })).rejects.toThrow('offset_bytes');
  await expect(send({ ranges: [{ ...range, length_bytes: 100 }] })).rejects.toThrow('length_bytes');
  await expect(send({ ranges: Array(4097).fill(range) })).rejects.toThrow('at most 4096');
  const count = async () => (await client.objects({ table: 'x' })).total_objects;
  await send({});
  expect(await count()).toBe(1);
  await send({ ttl_ms: 1 });
  await eventually('the hint to expire', async () => (await count()) === 0);
});
