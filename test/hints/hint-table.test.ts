import { describe, expect, test } from 'vitest';
import { systemClock } from '../../src/base/async/clock.js';
import { packagePath } from '../../src/base/files/package-path.js';
import { KIB, TIB } from '../../src/base/units.js';
import { loadConfig, parseConfig } from '../../src/config/load.js';
import { DEFAULT_MAX_EXTENTS, HintTable } from '../../src/hints/hint-table.js';
import { DO_NOT_CACHE, NO_HINT, PINNED, WRITE_BUFFER } from '../../src/policies/hint.js';

const BLOCK = 4 * KIB;
const SETTINGS = { rules: [], priorities: {}, maxExtents: DEFAULT_MAX_EXTENTS };

function setUp(settings = {}) {
  const clock = { ...systemClock, timeMs: 0, nowMs: () => clock.timeMs };
  const table = new HintTable(clock, { ...SETTINGS, ...settings });
  table.addVolume({ id: 3, name: 'data', sizeBytes: 16 * TIB });
  table.addVolume({ id: 0, name: 'logs', sizeBytes: TIB });
  const at = (block) => table.lookup(3, block * BLOCK);
  const put = (...hints) => table.update({ source: 'app', put: hints });
  return { clock, table, at, put, nameAt: (block) => table.objects.get(at(block).objectId)?.name };
}

function hint(id, block, blocks, others = {}) {
  const ranges = [{ offset_bytes: block * BLOCK, length_bytes: blocks * BLOCK }];
  return { id, volume: 'data', object: id, ranges, ...others };
}

test('a range gets its object, kind, priority and write type, and its neighbours nothing', async () => {
  const { table, at, put, nameAt } = setUp();
  const far = 2 ** 31;
  await put(
    hint('a', far, 2, { kind: 'table', priority: 3, write_type: 'replacement' }),
    hint('w', 0, 1, { kind: 'wal' }),
  );
  expect(at(far + 1)).toMatchObject({ kind: 'table', priority: 3, writeType: 'replacement' });
  expect(nameAt(far)).toBe('a');
  expect(at(0).priority).toBe(WRITE_BUFFER);
  expect([at(far - 1), at(far + 2), table.lookup(0, 0), table.lookup(9, 0)]).toEqual(Array(4).fill(NO_HINT));
});

test("removing a deleted file's hint leaves the file that took its blocks", async () => {
  const { table, put, nameAt } = setUp();
  await put(hint('old', 0, 10), hint('new', 4, 2));
  await table.update({ source: 'app', remove: ['old'] });
  expect([3, 4, 5, 6].map(nameAt)).toEqual([undefined, 'new', 'new', undefined]);
});

test('a hint replaces the one with its id, and its object keeps its id', async () => {
  const { table, at, put } = setUp();
  await put(hint('a', 0, 4));
  const { objectId } = at(0);
  await put(hint('a', 2, 6));
  expect([1, 2, 7].map((block) => at(block).objectId)).toEqual([0, objectId, objectId]);
  expect(table.objects.get(objectId).sizeBytes).toBe(6 * BLOCK);
});

test("an expired hint uncovers the agent's, and an ended lease changes the epoch", async () => {
  const { clock, table, put, nameAt } = setUp();
  await put(hint('brief', 0, 1, { ttl_ms: 100 }));
  const { epoch } = await table.update({ source: 'agent:x', lease_ms: 1000, put: [hint('file', 0, 4)] });
  const namesAt = async (timeMs) => {
    clock.timeMs = timeMs;
    await table.expire();
    return nameAt(0);
  };
  expect([await namesAt(99), await namesAt(100)]).toEqual(['brief', 'file']);
  expect((await table.update({ source: 'agent:x', lease_ms: 1000 })).epoch).toBe(epoch);
  expect([await namesAt(1099), await namesAt(1100)]).toEqual(['file', undefined]);
  expect(table.load).toBe(0);
  expect((await table.update({ source: 'agent:x' })).epoch).not.toBe(epoch);
});

test('hints past the bound are refused by id, and fit once others have left', async () => {
  const { table, put, nameAt } = setUp({ maxExtents: 22 });
  expect((await put(hint('a', 0, 1), hint('b', 1, 1), hint('c', 2, 1))).refused).toEqual(['c']);
  expect((await put(hint('b', 5, 1))).refused).toEqual([]);
  await table.update({ source: 'app', remove: ['a'], put: [hint('c', 2, 1)] });
  expect([0, 1, 2, 5].map(nameAt)).toEqual([undefined, undefined, 'c', 'b']);
});

test('sources are bounded, and one without hints makes room', async () => {
  const { table } = setUp();
  for (let source = 0; source < 16; source++) await table.update({ source: `s${source}`, put: [hint('a', 0, 1)] });
  await expect(table.update({ source: 'more' })).rejects.toThrow('16 sources');
  await table.update({ source: 's0', clear: true });
  await expect(table.update({ source: 'more' })).resolves.toMatchObject({ refused: [] });
});

test('an update with one bad hint changes nothing', async () => {
  const { at, put } = setUp();
  await expect(put(hint('a', 0, 1), hint('b', 2 ** 32, 1))).rejects.toThrow('past the end');
  await expect(put(hint('a', 0, 1), hint('b', 0, 1, { volume: 'dta' }))).rejects.toThrow('data, logs');
  expect(at(0)).toEqual(NO_HINT);
});

test('a million extents go in while the event loop keeps turning', async () => {
  const table = new HintTable(systemClock, SETTINGS);
  table.addVolume({ id: 0, name: 'data', sizeBytes: TIB });
  const put = Array.from({ length: 250 }, (_, file) => ({
    ...hint(`f${file}`, 0, 1),
    ranges: Array.from({ length: 4000 }, (_, n) => ({
      offset_bytes: (n * 250 + file) * 2 * BLOCK,
      length_bytes: BLOCK,
    })),
  }));
  const loads = new Set();
  const watcher = setInterval(() => loads.add(table.load));
  await table.update({ source: 'app', put }).finally(() => clearInterval(watcher));
  expect(loads.size).toBeGreaterThan(20);
  expect(table.objects.get(table.lookup(0, 2 * 999_999 * BLOCK).objectId).name).toBe('f249');
  expect(table.lookup(0, (2 * 999_999 - 1) * BLOCK)).toEqual(NO_HINT);
});

test('requests are counted by object and kind, and a dropped object is forgotten after a while', async () => {
  const { clock, table, at, put } = setUp();
  await put(hint('a', 0, 1, { kind: 'index' }));
  const event = { hint: at(0), lengthBytes: 512, volumeMs: 0, tier: 'ssd', failed: false };
  for (const operation of ['read', 'write', 'flush', 'trim']) table.objects.record({ ...event, operation });
  table.objects.record({ ...event, operation: 'read', tier: 'volume', volumeMs: 500 });
  const usage = { read_hits: 1, read_misses: 1, read_bytes: 1024, writes: 1, written_bytes: 512, hdd_seconds: 0.5 };
  expect(table.objects.kinds.index).toEqual(usage);
  await table.update({ source: 'app', clear: true });
  expect(table.objects.get(event.hint.objectId).usage).toEqual(usage);
  clock.timeMs = 60_000;
  await table.expire();
  expect(table.objects.get(event.hint.objectId)).toBeUndefined();
});

describe('rules', () => {
  const BASE = '[cache]\npath = "ssd"\n[[volume]]\nname = "data"\npath = "a"\n[[volume]]\nname = "logs"\npath = "b"\n';
  function settingsOf(toml) {
    const { hints, rule } = parseConfig(BASE + toml, '/etc/t.toml');
    return { ...hints, rules: rule };
  }

  test('go by volume, path and table; the first wins; a pin beats them; a reload applies them again', async () => {
    const { table, at, put } = setUp(
      settingsOf(`
        [hints.priorities]
        undo = 5
        [[rule]]
        volume = "logs"
        kind = "WAL"
        object = "archive"
        [[rule]]
        table = "audit_pkey"
        priority = 1
        [[rule]]
        table = "public.AUDIT*"
        priority = "bypass"
        [[rule]]
        path = "pg_tblspc/7/*"
        priority = "4"`),
    );
    await put(
      hint('db.public.audit', 0, 1),
      hint('db.public.audit_pkey', 1, 1, { table: 'db.public.audit' }),
      hint('db.public.other', 2, 1, { partition_of: 'db.public.audit' }),
      hint('in', 3, 1, { path: '/db/pg_tblspc/7/PG_15/5/1', priority: 2 }),
      hint('out', 4, 1, { path: '/db/xpg_tblspc/7/1', priority: 2 }),
      hint('undo', 5, 1, { kind: 'undo', priority: 2 }),
    );
    const priorities = () => [0, 1, 2, 3, 4, 5].map((block) => at(block).priority);
    expect(priorities()).toEqual([DO_NOT_CACHE, 1, DO_NOT_CACHE, 4, 2, 5]);
    expect(table.lookup(0, 123 * BLOCK)).toMatchObject({ kind: 'wal', priority: WRITE_BUFFER });
    expect(table.objects.get(table.lookup(0, 0).objectId).name).toBe('archive');
    expect(table.pinsChanged).toBe(false);

    await table.setPins(['db.public.audit']);
    expect(priorities()).toEqual([PINNED, PINNED, PINNED, 4, 2, 5]);
    expect(table.pinsChanged).toBe(true);

    await table.configure(settingsOf(''));
    expect(priorities()).toEqual([PINNED, PINNED, PINNED, 2, 2, 2]);
    expect(table.lookup(0, 0)).toEqual(NO_HINT);
  });

  test.for([
    ['[[rule]]\npriority = 1', 'a volume, a path or a table'],
    ['[[rule]]\ntable = "t"', 'what the rule sets'],
    ['[[rule]]\ntable = "t"\npriority = 7', 'from 1 (kept longest) to 6'],
    ['[[rule]]\ntabel = "t"\npriority = 1', 'Did you mean "table"'],
    ['[[rule]]\nvolume = "log"\npriority = 1', 'There are: data, logs'],
    ['[hints.priorities]\nindexes = 1', 'Did you mean "index"'],
    ['[[database]]\ndata_dir = "d"\nport = 1', 'Add the user'],
    ['[[database]]\ndata_dir = "d"\nvolumes = { wal = "/w" }', 'No volume is named "wal"'],
    ['[[database]]\ndata_dir = "d"\n[[database]]\ndata_dir = "./d"', 'same data_dir'],
  ])('a mistake gets its remedy: %j', ([toml, remedy]) => {
    expect(() => settingsOf(toml)).toThrow(remedy);
  });

  test('the example in config/ is valid', () => {
    const { database, rule } = loadConfig(packagePath('config/agent.toml'));
    expect([database.map(({ name }) => name), rule[0].priority]).toEqual([[undefined, 'wiki'], 'pin']);
  });

  test.for(['password = "hunter2"', 'password = hunter2', 'password = "hunter2'])('%s is not echoed', (line) => {
    expect(() => settingsOf(`[[database]]\ndata_dir = "d"\nuser = "u"\n${line}`)).toThrow(/^(?!.*hunter2)/s);
  });
});
