import { randomBytes } from 'node:crypto';
import { promiseHooks } from 'node:v8';
import { expect, test, vi } from 'vitest';
import { zstdCodec } from '../../src/base/compression/zstd-codec.js';
import { IoRequest } from '../../src/base/io/io-request.js';
import { ioBuffers } from '../../src/base/memory/buffer-pool.js';
import { Random } from '../../src/base/random.js';
import { KIB, MIB } from '../../src/base/units.js';
import { SSD_POLICIES } from '../../src/policies/registry.js';
import { needsCodec } from '../support/codec.js';
import { rowBytes } from '../support/pages.js';
import { submitted } from '../support/submitted.js';
import { filled, PAGE, withEngine } from './rig.js';

const WRITE_THROUGH = { settings: { mode: 'write-through' } };

async function read(rig, offsetBytes, lengthBytes = PAGE) {
  const buffer = await submitted(rig.engine.volume(0), 'read', offsetBytes, ioBuffers.take(lengthBytes));
  const copy = Buffer.from(buffer);
  ioBuffers.give(buffer);
  return copy;
}

const write = (rig, offsetBytes, data) => submitted(rig.engine.volume(0), 'write', offsetBytes, data);

/** Returns a function that counts the requests that have taken the general path since. */
function watchGeneralPath(rig) {
  const spies = ['read', 'write'].map((name) => vi.spyOn(rig.engine.volume(0), name));
  return () => spies[0].mock.calls.length + spies[1].mock.calls.length;
}

/** Holds the SSD's requests of one kind, and returns what carries them out at last. */
function hold(ssd, name) {
  const [original, held] = [ssd[name], []];
  ssd[name] = (...request) => new Promise((resolve) => held.push(() => resolve(original(...request))));
  return () => {
    ssd[name] = original;
    for (const carryOut of held) carryOut();
  };
}

test('plain writes, SSD hits and RAM hits take the short paths, and are reported like any request', () =>
  withEngine({ memoryBytes: MIB }, async (rig) => {
    const [general, events] = [watchGeneralPath(rig), []];
    rig.engine.onRequest(({ operation, offsetBytes, tier }) => events.push([operation, offsetBytes, tier]));
    await write(rig, MIB, filled(1));
    expect([await read(rig, MIB), await read(rig, MIB)]).toEqual([filled(1), filled(1)]);
    await write(rig, MIB, filled(2));
    expect(await read(rig, MIB)).toEqual(filled(2));
    expect(general()).toBe(0);
    expect(events.map((event) => event.join(' '))).toEqual(
      ['write ssd', 'read ssd', 'read ram', 'write ssd', 'read ram'].map((it) => it.replace(' ', ` ${MIB} `)),
    );
    await rig.restart();
    expect(await read(rig, MIB)).toEqual(filled(2));
  }));

test('a miss, a part of a block and a write in write-through take the general path', () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    const general = watchGeneralPath(rig);
    await write(rig, 0, filled(1));
    expect([await read(rig, 512, 512), await read(rig, 0, 2 * PAGE)]).toEqual([
      filled(1, 512),
      Buffer.concat([filled(1), filled(0)]),
    ]);
    expect(general()).toBe(3);
  }));

test("a clean hit makes no promise, and the SSD reads straight into the client's buffer", () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    await rig.write(0, 1);
    await rig.wait(1000);
    const request = Object.assign(new IoRequest(), { buffer: ioBuffers.take(PAGE) });
    const [targets, outcomes] = [[], []];
    rig.ssd.submit = (inner) => {
      targets.push(inner.buffer.fill(1));
      inner.complete();
    };
    let promises = 0;
    const stopCounting = promiseHooks.onInit(() => promises++);
    request.submit(rig.engine.volume(0), (_, error) => outcomes.push(error));
    stopCounting();
    expect([outcomes, promises]).toEqual([[undefined], 0]);
    expect(targets[0]).toBe(request.buffer);
  }));

test('a page that compresses is written by the general path, and hit by the short one', (context) => {
  needsCodec(context);
  const codec = { __proto__: zstdCodec(), isWilling: () => true };
  // The virtual clock does not wait for the codec's threads, so a lone page, which needs none, stands for all.
  return withEngine({ codec }, async (rig) => {
    const [general, page] = [watchGeneralPath(rig), Buffer.concat([rowBytes(2 * KIB), filled(7, 6 * KIB)])];
    await write(rig, 0, page);
    await write(rig, MIB, randomBytes(PAGE));
    expect(rig.engine.status().storedBytes).toBe(1.5 * PAGE);
    expect(await read(rig, 0)).toEqual(page);
    expect(general()).toBe(1);
    expect(await read(rig, 4 * KIB, 4 * KIB)).toEqual(page.subarray(4 * KIB));
  });
});

test('a bad clean block is fetched again, and a bad dirty one is EIO', () =>
  withEngine({}, async (rig) => {
    await write(rig, 0, filled(1));
    await rig.engine.drain();
    await write(rig, MIB, filled(2));
    for (const { offsetBytes, lengthBytes } of rig.ssd.all('write').filter((it) => it.lengthBytes === PAGE)) {
      await rig.ssd.content.write(offsetBytes + lengthBytes - 512, filled(9, 512));
    }
    expect(await read(rig, 0)).toEqual(filled(1));
    await expect(read(rig, MIB)).rejects.toMatchObject({ code: 'EIO' });
    expect(rig.status().checksumErrors).toBe(2);
  }));

test('a write that the SSD fails goes to the backing disk, and gives its slots back', () =>
  withEngine({}, async (rig) => {
    rig.ssd.failing.add('write');
    await write(rig, 0, filled(1));
    expect([await rig.atHome(0), await read(rig, 0)]).toEqual([filled(1), filled(1)]);
    expect(rig.status().writes).toBe(1);
    expect(rig.alarms()).toContain('cache_failed');
    rig.engine.checkInvariants();
  }));

test('overlapping writes land in the order that they came', () =>
  withEngine({}, async (rig) => {
    const answer = hold(rig.ssd, 'write');
    const first = write(rig, 0, filled(1));
    const second = write(rig, 4 * KIB, filled(2));
    await rig.wait(10);
    answer();
    await Promise.all([first, second]);
    expect(await read(rig, 0, 12 * KIB)).toEqual(Buffer.concat([filled(1, 4 * KIB), filled(2)]));
    rig.engine.checkInvariants();
  }));

test('a hit on a hung SSD is served by the backing disk, in a buffer that the late answer cannot reach', () =>
  withEngine(WRITE_THROUGH, async (rig) => {
    await rig.write(0, 1);
    await rig.wait(1000);
    const [answer, first] = [hold(rig.ssd, 'read'), ioBuffers.take(PAGE)];
    const reading = submitted(rig.engine.volume(0), 'read', 0, first);
    rig.engine.adapt({ isCacheHung: true, slowdowns: new Map() });
    const second = await reading;
    expect(Buffer.from(second)).toEqual(filled(1));
    const third = ioBuffers.take(PAGE);
    for (const buffer of [second, third]) buffer.fill(9);
    answer();
    await rig.wait(1000);
    expect([Buffer.from(second), Buffer.from(third)]).toEqual([filled(9), filled(9)]);
    expect(Array.from({ length: 8 }, () => ioBuffers.take(PAGE)).includes(first), 'it is back in the pool').toBe(true);
    rig.engine.adapt({ isCacheHung: false, slowdowns: new Map() });
    expect(await read(rig, 0)).toEqual(filled(1));
    expect(rig.status()).toMatchObject({ ssdHits: 1, checksumErrors: 0 });
  }));

test.for(['hybrid', 'cc'])('%s decides the same on the short paths as on the general one', async (name) => {
  const run = (isShort) =>
    withEngine({ cacheBytes: 2 * MIB, memoryBytes: 128 * KIB, createSsdPolicy: SSD_POLICIES[name] }, async (rig) => {
      const random = new Random(1);
      for (let request = 0; request < 3000; request++) {
        const offsetBytes = Math.floor(random.next() ** 4 * 1000) * 3 * PAGE;
        if (random.chance(0.1)) await (isShort ? write(rig, offsetBytes, filled(1)) : rig.write(offsetBytes, 1));
        else await (isShort ? read(rig, offsetBytes) : rig.read(offsetBytes));
        await rig.wait(1);
      }
      expect(rig.status().evictedBlocks).toBeGreaterThan(100);
      return rig.disk.operations;
    });
  expect(await run(true)).toEqual(await run(false));
});
