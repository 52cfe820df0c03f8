import { expect, test } from 'vitest';
import { IoError } from '../../../src/base/errors.js';
import { Random } from '../../../src/base/random.js';
import { KIB, MIB } from '../../../src/base/units.js';
import { RecheckQueue } from '../../../src/daemon/pages/recheck-queue.js';
import { Walk } from '../../../src/daemon/pages/walk.js';
import { DEFAULT_HDD } from '../../../src/devices/model/disk-model.js';
import { HintTable } from '../../../src/hints/hint-table.js';
import check from '../../../src/scan/page-worker.js';
import { withEngine } from '../../cache/rig.js';
import { PAGE, postgresPage, postgresPages } from '../../scan/pages.js';

const VOLUME = { id: 0, name: 'data', sizeBytes: 1024 * MIB };

/** A table on the rig's volume, and an agent that confirms its map and does write-backs every second. */
async function tableOn(rig, ranges, options = {}) {
  const hints = new HintTable(rig.clock, { rules: [], priorities: {}, maxExtents: 1e6 });
  hints.addVolume(VOLUME);
  const rechecks = new RecheckQueue();
  const stop = new AbortController();
  const table = {
    ranges,
    format: {},
    isAgentUp: true,
    beforeRecheck() {},
    stop: () => stop.abort(),
    start(from?) {
      const { clock, engine } = rig;
      const parts = { clock, engine, map: hints.pages, volumes: [VOLUME], rechecks, signal: stop.signal };
      return new Walk({ ...parts, copy: 'volume', check: async (batch) => check(batch), ...options }).run(from);
    },
    /** The pages by finding, but for the good ones, which are counted. */
    async walk(from?) {
      const found = { good: 0 };
      for await (const { pages } of table.start(from)) {
        for (const { result, number } of pages) {
          if (result === 'good') found.good++;
          else found[result] = [...(found[result] ?? []), number];
        }
      }
      return found;
    },
  };
  const publish = () => {
    let spaceBytes = 0;
    const ranges = table.ranges.map(([offset_bytes, length_bytes]) => {
      spaceBytes += length_bytes;
      return { offset_bytes, length_bytes, space_offset_bytes: spaceBytes - length_bytes };
    });
    const pages = { space: 't', format: 'postgres-heap', page_bytes: PAGE, checksum: 'postgres', ...table.format };
    const put = [{ id: 't', volume: 'data', object: 't', path: '/t', pages, ranges }];
    return hints.update({ source: 'agent:t', age_ms: 0, ...(ranges.length > 0 ? { put } : { clear: true }) });
  };
  const round = async () => {
    rig.clock.after(1000, round);
    if (!table.isAgentUp) return;
    await publish();
    const requests = rechecks.list();
    if (requests.length > 0) await Promise.resolve(table.beforeRecheck()).then(publish);
    rechecks.close(requests.map(({ id }) => id));
  };
  await round();
  await rig.wait(1);
  return table;
}

/** Ten pages at the start of the volume, of which page 3 is half old. */
async function tornTable(rig) {
  await rig.disk.content.write(0, postgresPages(10));
  await rig.disk.content.write(3 * PAGE, postgresPage(3, 77).subarray(0, 4 * KIB));
  return tableOn(rig, [[0, 10 * PAGE]]);
}

test('a page that stays torn is bad', () =>
  withEngine({}, async (rig) => expect(await (await tornTable(rig)).walk()).toEqual({ good: 9, checksum: [3] })));

test.each([
  ['write-through', { good: 10 }],
  ['write-back', { good: 9, dirty: [3] }],
])('a page whose other half the kernel still holds is not bad, in %s mode', (mode, found) =>
  withEngine({ settings: { mode } }, async (rig) => {
    const table = await tornTable(rig);
    table.beforeRecheck = () => rig.engine.volume(0).write(3.5 * PAGE, postgresPage(3, 77).subarray(4 * KIB));
    expect(await table.walk()).toEqual(found);
  }),
);

test('a page that has moved is looked at where it lies now', () =>
  withEngine({}, async (rig) => {
    const table = await tornTable(rig);
    await rig.disk.content.write(64 * MIB, postgresPages(10));
    table.ranges = [[64 * MIB, 10 * PAGE]];
    expect(await table.walk()).toEqual({ good: 10 });
  }));

test.each([
  ['place', (table) => (table.ranges = [[64 * MIB, 10 * PAGE]]), { good: 10 }],
  ['header', (table) => (table.format = { unreadable: 'it is encrypted' }), { good: 9, encrypted: [3] }],
])("a page is judged by its file's %s as the agent finds it when asked", (_, change, found) =>
  withEngine({}, async (rig) => {
    const table = await tornTable(rig);
    await rig.disk.content.write(64 * MIB, postgresPages(10));
    table.beforeRecheck = () => change(table);
    expect(await table.walk()).toEqual(found);
  }),
);

test.each([
  ['gone', (table) => (table.ranges = [])],
  ['unconfirmed', (table) => (table.isAgentUp = false)],
])('a page that looks bad may be %s', (finding, change) =>
  withEngine({}, async (rig) => {
    const table = await tornTable(rig);
    change(table);
    expect(await table.walk()).toEqual({ good: 9, [finding]: [3] });
  }),
);

test('a dirty page is checked if it is cleaned in time, and else counted', () =>
  withEngine({}, async (rig) => {
    const table = await tornTable(rig);
    await rig.engine.volume(0).write(3 * PAGE, postgresPage(3, 77));
    expect(await table.walk()).toEqual({ good: 9, dirty: [3] });
    const [found] = await Promise.all([table.walk(), rig.wait(100).then(() => rig.engine.drain())]);
    expect(found).toEqual({ good: 10 });
  }));

test('a bad sector costs only its own page, and pages are joined across extents and steps', () =>
  withEngine({}, async (rig) => {
    const data = postgresPages(20);
    const [first, second] = [8 * MIB - 5.5 * PAGE, MIB + 512];
    await rig.disk.content.write(first, data.subarray(0, 9.5 * PAGE));
    await rig.disk.content.write(second, data.subarray(9.5 * PAGE));
    const { read } = rig.disk;
    const badBytes = first + 2 * PAGE + 512;
    rig.disk.read = (offset, into) =>
      offset <= badBytes && badBytes < offset + into.length
        ? Promise.reject(new IoError('EIO', 'bad'))
        : read(offset, into);
    const table = await tableOn(rig, [
      [first, 9.5 * PAGE],
      [second, 10.5 * PAGE],
    ]);
    expect(await table.walk()).toEqual({ good: 19, unreadable: [2] });
  }));

test('a long bad stretch is reported, and a dead volume ends the walk', () =>
  withEngine({}, async (rig) => {
    const table = await tableOn(rig, [[MIB, 300 * PAGE]]);
    const { read } = rig.disk;
    rig.disk.read = (offset, into) => (offset > 0 ? Promise.reject(new IoError('EIO', 'bad')) : read(offset, into));
    expect((await table.walk()).unreadable).toHaveLength(300);
    rig.disk.failing.add('read');
    await expect(table.walk()).rejects.toThrow(/fails every read/);
  }));

const UNCHECKED = { check: async ({ pages }) => pages.map(() => ({ verdict: 'good' })) };

test('a walk that goes on from where another was stopped sees each page once', () =>
  withEngine({ models: [{ ...DEFAULT_HDD, bytesPerMs: 100 }] }, async (rig) => {
    const table = await tableOn(rig, [[512, 3000 * PAGE]], UNCHECKED);
    let [seen, cursor] = [0, undefined];
    for await (const { pages, reached } of table.start()) {
      seen += pages.length;
      cursor = reached;
      if (reached) break;
    }
    expect(seen).toBeLessThan(3000);
    expect(await table.walk(cursor)).toEqual({ good: 3000 - seen });
  }));

test("an idle disk is read at over 80% of its sequential rate, on the model's clock", () =>
  withEngine({}, async (rig) => {
    const table = await tableOn(rig, [[0, 128 * MIB]], UNCHECKED);
    // A volume on a network takes a while to send what its disk has read.
    const { read } = rig.disk;
    rig.disk.read = (offset, into) => read(offset, into).then(() => rig.wait(4));
    await rig.wait(1000);
    const startMs = rig.clock.nowMs();
    await table.walk();
    const share = (128 * MIB) / (rig.clock.nowMs() - startMs) / DEFAULT_HDD.bytesPerMs;
    expect(share).toBeGreaterThan(0.8);
  }));

test.each([
  [1, 0],
  [8, 0],
  [1, 100],
])(
  '%d clients that miss, with %d ms between requests, lose under 5%, and the walk goes on',
  async (clients, thinkMs) => {
    const requestsIn = (isWalking) =>
      withEngine({ settings: { mode: 'pass-through' } }, async (rig) => {
        const table = await tableOn(rig, [[0, 1024 * MIB]], UNCHECKED);
        const random = new Random(1);
        const endMs = rig.clock.nowMs() + 30_000;
        let requests = 0;
        const client = async () => {
          for (; rig.clock.nowMs() < endMs; requests++)
            await rig.read(random.below(100_000) * PAGE).then(() => rig.wait(thinkMs));
        };
        const walked = isWalking && table.walk().catch(() => {});
        await Promise.all(Array.from({ length: clients }, client));
        table.stop();
        await walked;
        return { requests, walkedBytes: rig.disk.usage.readBytes - requests * PAGE };
      });
    const [alone, beside] = [await requestsIn(false), await requestsIn(true)];
    expect(beside.requests / alone.requests).toBeGreaterThan(0.95);
    expect(beside.walkedBytes).toBeGreaterThan(16 * MIB);
  },
);

test('while clients only hit the cache, it takes a quarter of the time', () =>
  withEngine({}, async (rig) => {
    await rig.read(512 * MIB);
    const table = await tableOn(rig, [[0, 64 * MIB]], UNCHECKED);
    await rig.wait(1000);
    const [startMs, busyMs] = [rig.clock.nowMs(), rig.disk.usage.busyMs];
    const walked = table.walk();
    while (!(await Promise.race([walked, rig.wait(20)]))) await rig.read(512 * MIB);
    expect((rig.disk.usage.busyMs - busyMs) / (rig.clock.nowMs() - startMs)).toBeCloseTo(0.25, 1);
  }));
