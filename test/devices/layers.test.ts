import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { IoError } from '../../src/base/errors.js';
import { KIB, MIB, TIB } from '../../src/base/units.js';
import { LargeSectorDevice } from '../../src/devices/large-sector-device.js';
import { QueuedDevice } from '../../src/devices/local/queued-device.js';
import { MemoryDevice } from '../../src/devices/memory-device.js';
import { RevalidatingDevice } from '../../src/devices/revalidating-device.js';
import { exerciseDevice } from '../support/devices.js';
import { submitted } from '../support/submitted.js';

test('a memory device holds what was written, however large it is', async () => {
  await exerciseDevice(new MemoryDevice(MIB), 5);
  const [huge, into] = [new MemoryDevice(16 * TIB), new Uint8Array(1024)];
  await huge.write(16 * TIB - 512, new Uint8Array(512).fill(1));
  await huge.read(16 * TIB - 1024, into);
  expect([into[0], into[1023]]).toEqual([0, 1]);
});

/** Takes whole 4 KiB sectors only, and a turn of the event loop for each. */
class LargeSectorMemory extends MemoryDevice {
  failsReads = false;

  async read(offset, into) {
    expect([offset % 4096, into.length % 4096]).toEqual([0, 0]);
    if (this.failsReads) throw new IoError('EIO', 'bad sector');
    await super.read(offset, into);
    await nextTurn();
  }

  async write(offset, data) {
    expect([offset % 4096, data.length % 4096]).toEqual([0, 0]);
    await super.write(offset, data);
    await nextTurn();
  }
}

test('neighbours in one large sector do not undo each other', async () => {
  await exerciseDevice(new LargeSectorDevice(new LargeSectorMemory(256 * KIB), 4096), 20);
});

test('a read-modify-write does not undo a write of the whole sector', async () => {
  const device = new LargeSectorDevice(new LargeSectorMemory(MIB), 4096);
  await Promise.all([device.write(512, new Uint8Array(512).fill(1)), device.write(0, new Uint8Array(4096).fill(2))]);
  const into = new Uint8Array(4096);
  await device.read(0, into);
  expect(new Set(into)).toEqual(new Set([2]));
});

test('a sector that cannot be read is not written, and is not left locked', async () => {
  const inner = new LargeSectorMemory(MIB);
  const device = new LargeSectorDevice(inner, 4096);
  inner.failsReads = true;
  await expect(device.write(0, new Uint8Array(512).fill(1))).rejects.toMatchObject({ code: 'EIO' });
  inner.failsReads = false;
  await device.write(512, new Uint8Array(512).fill(2));
  const into = new Uint8Array(1024);
  await device.read(0, into);
  expect([into[0], into[512]]).toEqual([0, 2]);
});

function deviceWithHeldSyncs() {
  const syncs = [];
  const held = (verb) => () => new Promise((resolve, reject) => syncs.push({ verb, resolve, reject }));
  const queue = { sync: held('sync'), writeAndSync: held('write and sync'), transfer: async () => {} };
  return { syncs, device: new QueuedDevice(queue, { path: 'disk', sizeBytes: MIB }) };
}

test('flushes that come during a sync share the next one', async () => {
  const { syncs, device } = deviceWithHeldSyncs();
  const finished = [];
  for (const id of [0, 1, 2]) device.flush().then(() => finished.push(id));
  syncs[0].resolve();
  await nextTurn();
  expect(finished).toEqual([0]);
  syncs[1].resolve();
  await nextTurn();
  expect(finished).toEqual([0, 1, 2]);
  expect(syncs).toHaveLength(2);
});

test('a failed sync fails the flushes that waited for it', async () => {
  const { syncs, device } = deviceWithHeldSyncs();
  const outcomes = Promise.allSettled([device.flush(), device.flush()]);
  syncs[0].reject(new IoError('EIO', 'lost'));
  expect((await outcomes).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
  expect(syncs).toHaveLength(1);
});

test('a write and its flush are one job of the queue, which a later flush waits for', async () => {
  const { syncs, device } = deviceWithHeldSyncs();
  const both = Promise.all([device.writeAndFlush(0, new Uint8Array(512)), device.flush()]);
  expect(syncs).toHaveLength(1);
  syncs[0].resolve();
  await nextTurn();
  syncs[1].resolve();
  await both;
  expect(syncs.map(({ verb }) => verb)).toEqual(['write and sync', 'sync']);
});

test('a write and its flush fail with the sync that was running when they came', async () => {
  const { syncs, device } = deviceWithHeldSyncs();
  const outcomes = Promise.allSettled([device.flush(), device.writeAndFlush(0, new Uint8Array(512))]);
  syncs[0].reject(new IoError('EIO', 'lost'));
  await nextTurn();
  syncs[1]?.resolve();
  expect((await outcomes).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
});

test('a submitted write is not acknowledged by a disk that failed meanwhile and came back as another', async () => {
  const [inner, sector] = [new LargeSectorMemory(MIB), new Uint8Array(4096)];
  const revalidate = () => Promise.reject(new IoError('EIO', 'another disk'));
  const device = new RevalidatingDevice(inner, { noteDisconnect() {}, revalidate }, true);
  await submitted(device, 'write', 0, sector);
  inner.failsReads = true;
  const write = submitted(device, 'write', 0, sector);
  await expect(submitted(device, 'read', 0, sector)).rejects.toThrow('bad sector');
  await expect(write).rejects.toThrow('another disk');
  await expect(submitted(device, 'write', 4096, sector.fill(1))).rejects.toThrow('another disk');
  inner.failsReads = false;
  expect((await submitted(device, 'read', 4096, sector))[0]).toBe(0);
});
