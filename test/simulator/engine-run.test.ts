import { expect, test } from 'vitest';
import { KIB, MIB, TIB } from '../../src/base/units.js';
import { PRESET_PROFILES } from '../../src/devices/model/profile-presets.js';
import { DO_NOT_CACHE, PINNED } from '../../src/policies/hint.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { simulateAll } from '../../src/simulator/pool.js';
import { simulate } from '../../src/simulator/simulate.js';
import { withSpooledTrace } from '../../src/trace/spool.js';
import { databaseRequests, iolog, saveTrace } from '../support/traces.js';

const JOB = { policy: 'lru', cacheBytes: 4 * MIB, memoryBytes: 0 };

function run(text, job = {}) {
  return withSpooledTrace(saveTrace(text), {}, (trace) => simulate(trace, { ...JOB, ...job }));
}

test('rewrites are absorbed, and the final drain is paid for', async () => {
  const writes = Array.from({ length: 100 }, (_, n) => ['write', (n % 2) * 100 * MIB, 8 * KIB]);
  const result = await run(iolog([...writes, ['read', 0, 8 * KIB]]));
  expect(result).toMatchObject({ reads: 1, readMisses: 0, writes: 100, hddWrites: 2, hddWrittenBytes: 16 * KIB });
  expect(result.ssdWrittenBytes).toBeGreaterThanOrEqual(800 * KIB);
});

test('in pass-through the engine costs what no cache does', async () => {
  const text = iolog(databaseRequests({ count: 1000 }).filter(([, , lengthBytes]) => lengthBytes <= 8 * KIB));
  const [through, none] = [
    await run(text, { settings: { mode: 'pass-through' } }),
    await run(text, { policy: 'none' }),
  ];
  expect(through.readMisses).toBe(none.reads);
  expect(through.hddSeconds).toBeCloseTo(none.hddSeconds, 6);
});

test('a faster profile costs less', async () => {
  const text = iolog(databaseRequests({ count: 1000 }));
  const secondsOn = async (name) => (await run(text, { volumeProfile: PRESET_PROFILES.get(name) })).hddSeconds;
  const cloudSeconds = await secondsOn('ebs-gp3');
  expect(cloudSeconds).toBeLessThan((await run(text)).hddSeconds / 2);
  expect(await secondsOn('ssd')).toBeLessThan(cloudSeconds / 2);
});

test('unaligned, huge and far requests each count once', async () => {
  const result = await run(
    iolog([
      ['write', 3, 10],
      ['read', 100, 1],
      ['read', 64 * MIB + 1, 70 * MIB],
      ['write', 4095 * TIB + 7, 1000],
      ['read', 4095 * TIB + 100, 10],
      ['trim', 0, 4000 * TIB],
      ['read', 3, 10],
    ]),
  );
  expect(result).toMatchObject({ reads: 4, readMisses: 2, writes: 2 });
});

test("the trace's times age dirty blocks, unless they are ignored", async () => {
  const HOUR_MICROSECONDS = 3600e6;
  const text = `fio version 3 iolog\n${[0, 1, 2, 1e6].map((hour) => `${hour * HOUR_MICROSECONDS} a write 0 4096\n`).join('')}`;
  expect((await run(text)).hddWrites).toBe(4);
  expect((await run(text, { ignoreTimes: true })).hddWrites).toBe(1);
});

/** Ten rounds, in each of which "small" is read whole, and then more of "large" than the cache holds. */
function hintedTrace() {
  const lines = ['thermocline trace 1', 'volume 0 0 "a"', 'volume 1 0 "b"', 'object 1 "small"', 'object 2 "large"'];
  const read = (volume, page) =>
    `${lines.length} ${lines.length + 3} ${volume} read ${page * MIB} 32768 ${volume + 1} table 0 unknown`;
  for (let round = 0; round < 10; round++) {
    for (let page = 0; page < 20; page++) lines.push(read(0, page));
    for (let page = 0; page < 300; page++) lines.push(read(1, round * 300 + page));
  }
  return `${lines.join('\n')}\nend\n`;
}

test('results come by volume and by object, and priorities can be overridden by name', async () => {
  const plain = await run(hintedTrace());
  expect(plain.objects.get(1)).toMatchObject({ reads: 200, readMisses: 200 });
  expect(plain.volumes).toEqual([plain.objects.get(1), plain.objects.get(2)]);
  for (const priorities of [{ small: PINNED }, { large: DO_NOT_CACHE }]) {
    expect((await run(hintedTrace(), { priorities })).objects.get(1).readMisses).toBe(20);
  }
});

test('every policy runs on workers, with the result that it has on this thread', async () => {
  const policies = [...Object.keys(SSD_POLICIES), 'belady'];
  const jobs = policies.map((policy) => ({ ...JOB, policy, memoryBytes: MIB }));
  await withSpooledTrace(saveTrace(iolog(databaseRequests({ count: 3000 }))), {}, async (trace) => {
    let share = 0;
    const results = await simulateAll(trace, jobs, (done, total) => {
      share = done / total;
    });
    const lru = results[policies.indexOf('lru')];
    expect(share).toBe(1);
    expect(lru).toEqual(await simulate(trace, { ...JOB, memoryBytes: MIB }));
    expect(results.at(-1).readMisses).toBeLessThan(lru.readMisses);
  });
});
