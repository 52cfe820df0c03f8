// Ordering rules that the random simulation breaks only once in hundreds of seeds. Each check here sets up the race
// directly. Its key is the rule's name in mutations.json, so that scripts/crash-mutations.js shows that it can fail.
import assert from 'node:assert/strict';
import { KIB, MIB } from '../../src/base/units.js';
import { UNJOURNALED } from '../../src/cache/table/entry-state.js';
import { MAPPED } from '../../src/mapping/columns.js';
import { segmentOf } from '../../src/mapping/segment.js';
import { NO_HINT, WRITE_BUFFER } from '../../src/policies/hint.js';
import { filled, PAGE, withEngine } from '../cache/rig.js';
import { JournalRig, SECTOR_BYTES, startJournal } from '../mapping/rig.js';
import { submitted } from '../support/submitted.js';

const BLOCK = 4 * KIB;
const WRITE_THROUGH = { settings: { mode: 'write-through' } };
const LAZY = { segments: 8, segmentsBeforeServing: 0 };
const RAID = { stripes: { chunkBytes: BLOCK, dataDisks: 4, parityDisks: 1, offsetBytes: 0 } };

/** Holds up the next call of a method, before or after its effect. Returns a function that lets it go on. */
function hold(owner, name, when = 'before') {
  const original = owner[name];
  const { promise: released, resolve: release } = deferred();
  owner[name] = async (...args) => {
    owner[name] = original;
    if (when === 'before') await released;
    const result = await original.apply(owner, args);
    await released;
    return result;
  };
  return release;
}

function deferred() {
  let resolve = () => {};
  const promise = new Promise((wake) => {
    resolve = wake;
  });
  return { promise, resolve };
}

/** Makes the store's writes take 5 ms. Returns a function that loses those under way, as a kill does. */
function slowStore(rig) {
  let kills = 0;
  for (const name of ['writeCopy', 'save']) {
    const original = rig.store[name];
    rig.store[name] = async (...args) => {
      const killsBefore = kills;
      await rig.wait(5);
      return kills === killsBefore ? original.apply(rig.store, args) : deferred().promise;
    };
  }
  return () => kills++;
}

/** Lists the calls that `act` brings about, in the order in which they end. */
async function callsOf(rig, act) {
  slowStore(rig);
  const calls = [];
  const watched = { ssd: ['write', 'flush'], disk: ['write', 'writeZeroes', 'trim', 'flush'], store: ['save'] };
  for (const [owner, names] of Object.entries(watched)) {
    for (const name of names) {
      const original = rig[owner][name];
      rig[owner][name] = (...args) => {
        calls.push(`${owner} ${name} begins`);
        return original.apply(rig[owner], args).finally(() => calls.push(`${owner} ${name} ends`));
      };
    }
  }
  await act();
  return [...calls];
}

/** Asserts that one operation has ended before another first begins. */
function assertOrder(calls, first, then) {
  const [end, begin] = [calls.indexOf(`${first} ends`), calls.indexOf(`${then} begins`)];
  assert.ok(end >= 0 && end < begin, `${first} does not come before ${then}: ${calls.join(', ')}`);
}

async function endsSoon(rig, work) {
  return Promise.race([work.then(() => true), rig.wait(100).then(() => false)]);
}

const assertBytes = (found, value) =>
  assert.ok(found.equals(filled(value, found.length)), `expected bytes of ${value}`);
const damageLatest = (rig) => rig.ssd.content.write(rig.ssd.all('write').at(-1).offsetBytes, filled(0xba, 512));
const setHung = (rig, isCacheHung) => rig.engine.adapt({ isCacheHung, slowdowns: new Map() });

async function cacheClean(rig, offsetBytes, lengthBytes) {
  await rig.read(offsetBytes, lengthBytes);
  await rig.wait(2100);
}

/** Restarts with only the first block's segment readable. Returns a function that lets the others load. */
async function restartLoading(rig) {
  const { promise, resolve } = deferred();
  const original = rig.store.readSegment;
  rig.store.readSegment = async (index) => {
    await (index === segmentOf(0, LAZY.segments) ? rig.wait(50) : promise);
    return original.call(rig.store, index);
  };
  await rig.restart();
  return resolve;
}

function loseRingAndCopy(rig) {
  rig.failing.add('read');
  rig.cutPower();
}

/** Commits until the log is full behind a store that hangs, and then loses the log's other half. */
async function fillLog(options, loseTheOther) {
  const rig = await startJournal(options);
  rig.held.add('save');
  let commits = 0;
  while (commits < 2000 && (await rig.watch(rig.commit(commits))()) === 'done') commits++;
  assert.ok(commits > 50 && commits < 2000, `${commits} commits went through`);
  rig.held.clear();
  loseTheOther(rig);
  assert.ok((await (await rig.restart()).entries()).size >= commits, 'flushed writes are lost');
}

/** Drains a stripe whose second block is padding, while `race` writes that block. The write must win. */
function raceWithPadding(race) {
  return withEngine(RAID, async (rig) => {
    await cacheClean(rig, 0, 4 * BLOCK);
    for (const block of [0, 3]) await rig.write(block * BLOCK, 1, BLOCK);
    const drain = async () => {
      const draining = rig.engine.drain();
      await rig.wait(50);
      return { draining };
    };
    await race(rig, drain, () => rig.write(BLOCK, 2, BLOCK));
    assertBytes(await rig.atHome(BLOCK, BLOCK), 2);
  });
}

/** Gives up a read of the SSD that then lands late. */
async function abandonRead(rig) {
  await cacheClean(rig, 0, PAGE);
  setHung(rig, false);
  const release = hold(rig.ssd, 'read');
  const reading = rig.read(0);
  await rig.wait(1);
  setHung(rig, true);
  return { buffer: await reading, release };
}

/** It keeps a page's first byte, which is enough for pages of one value. */
const ONE_BYTE_CODEC = {
  judge: () => 'compressible',
  isWilling: () => true,
  compress: async (plain, into) => into.fill(plain[0], 0, 1) && 1,
  decompress: async (packed, into) => into.fill(packed[0]) && true,
};

export const DIRECTED_CHECKS = {
  'a trim is appended before it is acknowledged': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      const kill = slowStore(rig);
      await rig.engine.volume(0).trim(0, PAGE);
      kill();
      await rig.restart();
      assertBytes(await rig.read(0), 0);
    }),

  'FLUSH declares its records trusted': () =>
    withEngine({}, async (rig) => {
      const kill = slowStore(rig);
      await rig.write(0, 1);
      await rig.flush();
      kill();
      await damageLatest(rig);
      await rig.restart();
      await assert.rejects(rig.read(0), { code: 'EIO' });
    }),

  'recovery syncs the SSD': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      assertOrder(await callsOf(rig, () => rig.restart()), 'ssd write', 'ssd flush');
    }),

  "recovery writes the tail's slots again": () => DIRECTED_CHECKS['recovery syncs the SSD'](),

  'recovery never falls back to a clean copy': () =>
    withEngine({}, async (rig) => {
      await cacheClean(rig, 0, BLOCK);
      await rig.write(0, 1, BLOCK);
      await damageLatest(rig);
      await rig.restart();
      assert.equal(rig.status().cachedBlocks, 0);
    }),

  'recovery reports the writes that it rolls back': () => {
    const reported = [];
    return withEngine({ onRollBack: async (volumeId) => void reported.push(volumeId) }, async (rig) => {
      await rig.write(0, 1);
      await damageLatest(rig);
      await rig.restart();
      assert.deepEqual(reported, [0]);
    });
  },

  'only durable versions are cleaned': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      assertOrder(await callsOf(rig, () => rig.engine.drain()), 'ssd flush', 'disk write');
    }),

  'a block whose write home failed stays dirty': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      rig.disk.failing.add('write');
      await assert.rejects(rig.engine.drain());
      assert.equal(rig.status().dirtyBlocks, 2);
    }),

  "another's failed sync spoils a cleaning batch": () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      const release = hold(rig.disk, 'write', 'after');
      const draining = rig.engine.drain();
      await rig.wait(50);
      rig.disk.failing.add('flush');
      await assert.rejects(rig.engine.parts.volumes[0].backing.sync());
      rig.disk.failing.clear();
      release();
      await assert.rejects(draining, /a sync of the volume failed/);
    }),

  'a dirty block is trusted before a write home replaces it': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      const calls = await callsOf(rig, () => rig.engine.volume(0).writeZeroes(0, 2 * MIB));
      assertOrder(calls, 'ssd flush', 'disk writeZeroes');
      assertOrder(calls, 'disk writeZeroes', 'disk flush');
    }),

  'and is dropped only after that write is synced': () =>
    DIRECTED_CHECKS['a dirty block is trusted before a write home replaces it'](),

  'and syncs the journal once they are home': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      rig.ssd.failing.add('flush');
      const calls = await callsOf(rig, () => rig.flush());
      assert.ok(calls.lastIndexOf('store save ends') > calls.indexOf('disk flush ends'), calls.join(', '));
    }),

  'a fetch does not stand in for a dirty block': () =>
    withEngine({ memoryBytes: MIB, hints: () => ({ ...NO_HINT, priority: WRITE_BUFFER }) }, async (rig) => {
      await rig.write(BLOCK, 1, BLOCK);
      const release = hold(rig.disk, 'read', 'after');
      const reading = rig.read(0, 3 * BLOCK);
      await rig.wait(50);
      await rig.engine.drain();
      release();
      await reading;
      assertBytes(await rig.read(BLOCK, BLOCK), 1);
    }),

  'a batch that is read ahead loses to writes': () =>
    withEngine({ memoryBytes: MIB }, async (rig) => {
      const { fetcher, volumes } = rig.engine.parts;
      const release = hold(rig.disk, 'read', 'after');
      const prefetching = fetcher.prefetch(volumes[0], 0, 2);
      await rig.write(0, 1);
      release();
      await prefetching;
      assertBytes(await rig.read(0), 1);
    }),

  'packs are checksummed': () =>
    withEngine({ codec: ONE_BYTE_CODEC }, async (rig) => {
      await rig.write(0, 1);
      assertBytes(await rig.read(0), 1);
      await damageLatest(rig);
      await assert.rejects(rig.read(0), { code: 'EIO' });
    }),

  'nothing is fetched unasked while the mapping loads': () =>
    withEngine({ ...LAZY, memoryBytes: 16 * MIB }, async (rig) => {
      await restartLoading(rig);
      for (let step = 0; step < 8; step++) await rig.read(step * 128 * KIB, 128 * KIB);
      assert.equal(rig.status().prefetchedBlocks, 0);
    }),

  'a slot that is left while the mapping loads may still be shared': () =>
    withEngine(LAZY, async (rig) => {
      await rig.engine.loaded();
      await rig.write(0, 1);
      const finishLoading = await restartLoading(rig);
      await rig.engine.volume(0).trim(0, PAGE);
      finishLoading();
      await rig.engine.loaded();
      assert.equal(rig.engine.parts.ssd.unusedBlocks, rig.engine.status().capacityBlocks);
    }),

  "an operator's task waits for the whole mapping": () =>
    withEngine(LAZY, async (rig) => {
      await rig.engine.loaded();
      await rig.write(0, 1);
      const finishLoading = await restartLoading(rig);
      const listing = rig.engine.ranges(0, 'dirty');
      finishLoading();
      assert.deepEqual(await listing, [{ offsetBytes: 0, lengthBytes: PAGE }]);
    }),

  'a start with a failed SSD loads every block in doubt': () =>
    withEngine(LAZY, async (rig) => {
      await rig.engine.loaded();
      await rig.write(0, 1);
      rig.ssd.failing.add('flush');
      const original = rig.store.readSegment;
      rig.store.readSegment = (index) => rig.wait(20).then(() => original.call(rig.store, index));
      await rig.restart();
      await rig.flush();
      assertBytes(await rig.atHome(0), 1);
    }),

  'a repair never writes a dirty copy': () =>
    withEngine({}, async (rig) => {
      await rig.write(0, 1);
      await rig.engine.inspect(0).repair([{ offsetBytes: 0, lengthBytes: PAGE }], () => true);
      assertBytes(await rig.atHome(0), 0);
    }),

  "a client's write to the volume waits for a stripe's padding": () =>
    raceWithPadding(async (rig, drain, write) => {
      const release = hold(rig.disk, 'write');
      const { draining } = await drain();
      await Promise.all([write(), rig.wait(100).then(release), draining]);
    }),

  "a stripe's padding is checked again once it is loaded": () =>
    raceWithPadding(async (rig, drain, write) => {
      const release = hold(rig.ssd, 'read');
      const { draining } = await drain();
      await write();
      release();
      await draining;
    }),

  "a block that a client is writing to the volume is no stripe's padding": () =>
    raceWithPadding(async (rig, drain, write) => {
      const releaseCleaner = hold(rig.ssd, 'read');
      const { draining } = await drain();
      const releaseClient = hold(rig.disk, 'write', 'after');
      await Promise.all([write(), rig.wait(100).then(releaseCleaner), rig.wait(200).then(releaseClient), draining]);
    }),

  'a write home waits for the drop of each of its blocks': () =>
    withEngine(WRITE_THROUGH, async (rig) => {
      await cacheClean(rig, BLOCK, BLOCK);
      assertOrder(await callsOf(rig, () => rig.write(0, 1)), 'store save', 'disk write');
    }),

  "a log's tail leaves out blocks that are being written": () =>
    withEngine(WRITE_THROUGH, async (rig) => {
      await cacheClean(rig, 0, 16 * BLOCK);
      hold(rig.disk, 'write', 'after');
      assert.equal(await endsSoon(rig, rig.write(12 * BLOCK, 1, BLOCK)), false);
      for (let block = 0; block < 6; block++) await rig.write(block * BLOCK, 2, BLOCK).then(() => rig.flush());
      // The tail closes, and its blocks go back into the journal.
      await rig.wait(12_000);
      const { table } = rig.engine.parts;
      assert.deepEqual([table.is(table.find(11), UNJOURNALED), table.is(table.find(12), UNJOURNALED)], [false, true]);
    }),

  "a trim's drops are synced before the volume hears of it": () =>
    withEngine({ trims: true }, async (rig) => {
      await cacheClean(rig, 0, PAGE);
      const trim = () => rig.engine.volume(0).trim(0, PAGE);
      const calls = await callsOf(rig, () => trim().then(() => rig.flush()));
      assertOrder(calls, 'store save', 'disk trim');
      assertOrder(calls, 'disk trim', 'disk flush');
    }),

  'a trim of the volume counts as an unsynced write': () =>
    DIRECTED_CHECKS["a trim's drops are synced before the volume hears of it"](),

  'a read that is given up has a buffer of its own': () =>
    withEngine(WRITE_THROUGH, async (rig) => {
      const { buffer, release } = await abandonRead(rig);
      buffer.fill(0xee);
      release();
      await rig.wait(50);
      assertBytes(buffer, 0xee);
    }),

  'no slot is given out while a write that was given up may land': () =>
    withEngine(WRITE_THROUGH, async (rig) => {
      const release = hold(rig.ssd, 'write');
      const writing = rig.write(0, 1);
      await rig.wait(50);
      setHung(rig, true);
      await writing;
      assert.equal(setHung(rig, false), true);
      release();
      await rig.wait(50);
      assert.equal(setHung(rig, false), false);
    }),

  'nothing becomes dirty on the way round the SSD': async () => {
    // The SSD is declared hung at each moment between a write's completion and its mapping.
    for (let turns = 0; turns < 16; turns++) {
      await withEngine({ cacheBytes: MIB }, async (rig) => {
        const release = hold(rig.ssd, 'write', 'after');
        const writing = rig.write(0, 1);
        await rig.wait(50);
        release();
        for (let turn = 0; turn < turns; turn++) await undefined;
        const isBypassed = setHung(rig, true);
        await writing;
        assert.equal(rig.status().dirtyBlocks, isBypassed ? 0 : 2);
      });
    }
  },

  'a commit never rewrites the sector of the last one': async () => {
    for (const commits of [1, 2, 59, 60, 61, 62, 130, 400]) {
      const rig = await startJournal({ ringSectors: 5 });
      await rig.commit(0, commits);
      rig.held.add('sync');
      const first = rig.ringWrites.length;
      assert.equal(await rig.watch(rig.commit(commits))(), 'waiting');
      rig.ssd.fill(0x6b, rig.ringWrites[first], rig.ringWrites[first] + SECTOR_BYTES);
      rig.cutPower();
      rig.held.clear();
      assert.equal((await (await rig.restart()).entries()).size, commits);
    }
  },

  'a sector of the ring is kept until the store has its records': () =>
    fillLog({ ringSectors: 2 }, (rig) => rig.cutPower()),

  'the copy is kept until the store has its records': () =>
    fillLog({ copyBytes: 4 * KIB }, (rig) => rig.failing.add('read')),

  'the store knows which volumes the ring may hold writes for': async () => {
    const rig = await new JournalRig().restart();
    rig.held.add('save');
    const flush = rig.watch(rig.commit(0));
    assert.deepEqual([await flush(), rig.ringWrites], ['waiting', []]);
    await rig.release('save');
    assert.equal(await flush(), 'done');
  },

  'an incomplete journal costs the clean blocks': async () => {
    const rig = await (await startJournal()).restart();
    rig.set(0, MAPPED);
    await rig.journal.sealed();
    rig.drop(0);
    await rig.journal.synced();
    loseRingAndCopy(rig);
    assert.equal((await (await rig.restart()).entries()).size, 0);
  },

  'inspecting an incomplete journal stores nothing': async () => {
    const rig = await startJournal();
    await rig.commit(0, 20);
    loseRingAndCopy(rig);
    await rig.restart(async () => 'inspect');
    await rig.journal.close();
    rig.failing.clear();
    assert.equal((await (await rig.restart()).entries()).size, 20);
  },

  'a short write does not pass a lock': () =>
    withEngine({}, async (rig) => {
      hold(rig.ssd, 'write');
      assert.equal(await endsSoon(rig, rig.write(0, 1)), false);
      assert.equal(await endsSoon(rig, submitted(rig.engine.volume(0), 'write', 0, filled(2))), false);
    }),
};
