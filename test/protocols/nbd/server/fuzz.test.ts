import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ioBuffers } from '../../../../src/base/memory/buffer-pool.js';
import { Random } from '../../../../src/base/random.js';
import { KIB, MIB } from '../../../../src/base/units.js';
import * as nbd from '../../../support/nbd.js';

// Replay a failure, or go further: FUZZ_SEED=1234 FUZZ_ROUNDS=100000 npx vitest run test/nbd/fuzz --testTimeout=0
const FIRST_SEED = Number(process.env.FUZZ_SEED ?? 1);
const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 500);
const SIZE = MIB;
const EDGES = [0, 1, 511, 512, SIZE - 512, SIZE, 32 * MIB, 2 ** 31, 2 ** 32 - 1];
const LIMITS = { reservedBytes: 8 * KIB, connectionBytes: SIZE, sharedBytes: SIZE, stallMs: 1e9 };

function randomRequest(random, cookie) {
  const command = random.pick([0, 0, 1, 1, 3, 4, 6, 9]);
  const length = random.chance(0.1) ? random.below(2000) : 512 * random.below(64);
  const offset = random.chance(0.1) ? random.pick(EDGES) : 512 * random.below(SIZE / 512);
  const flags = random.chance(0.1) ? random.below(32) : random.below(2);
  return { command, flags, cookie, offset, length, data: Buffer.alloc(command === nbd.WRITE ? length : 0, cookie) };
}

function damaged(random, message) {
  const at = random.below(Math.min(message.length, 32));
  const copy = Buffer.from(message);
  const kind = random.below(4);
  if (kind === 0) copy[at] ^= 1 << random.below(8);
  if (kind === 1) nbd.u32(random.pick(EDGES)).copy(copy, at & ~3);
  if (kind === 2) return copy.subarray(0, at);
  return kind === 3 ? Buffer.concat([copy.subarray(0, at), copy]) : copy;
}

async function dribble(random, socket, bytes) {
  for (let at = 0; at < bytes.length && !socket.destroyed; await nextTurn()) {
    const length = 1 + random.below(random.pick([30, 3000, 300_000]));
    socket.write(bytes.subarray(at, at + length));
    at += length;
  }
}

/** Returns the buffers that are out, and those that were given back without being out. */
function auditBuffers() {
  const [out, strays] = [new Set(), []];
  const [take, give] = [ioBuffers.take.bind(ioBuffers), ioBuffers.give.bind(ioBuffers)];
  ioBuffers.take = (length) => {
    const buffer = take(length);
    out.add(buffer);
    return buffer;
  };
  ioBuffers.give = (buffer) => (out.delete(buffer) ? give(buffer) : void strays.push(buffer));
  onTestFinished(() => void Object.assign(ioBuffers, { take, give }));
  return { out, strays };
}

test('damaged sessions leak nothing, and never reach the device with a bad request', async () => {
  const { out, strays } = auditBuffers();
  const { socket, device, open, warnings } = await nbd.startServer({ device: nbd.watchedDevice(SIZE), limits: LIMITS });
  device.before = (_name, offset) => offset % 1024 === 0 && nextTurn();
  const bystander = await open();
  for (let seed = FIRST_SEED; seed < FIRST_SEED + ROUNDS; seed++) {
    const random = new Random(seed);
    const options = Array.from({ length: random.below(3) }, () =>
      nbd.optionBytes(random.pick([3, 5, 6, 8, 99]), random.chance(0.5) ? nbd.goData('data') : undefined),
    );
    const name = random.pick(['data', 'frozen']);
    const choice = random.chance(0.8) ? nbd.optionBytes(7, nbd.goData(name)) : nbd.optionBytes(1, Buffer.from(name));
    const requests = Array.from({ length: 12 }, (_, cookie) => nbd.requestBytes(randomRequest(random, cookie)));
    const messages = [nbd.u32(3), ...options, choice, ...requests];
    const client = new nbd.RawClient(socket);
    const closed = client.rest();
    const bytes = Buffer.concat(messages.map((message) => (random.chance(0.08) ? damaged(random, message) : message)));
    await dribble(random, client.socket, bytes);
    if (random.chance(0.3)) client.socket.destroy();
    else client.socket.end();
    await closed;
    // This takes the whole shared pool, so it would hang on a leak.
    if (seed % 10 === 0) await bystander.call({ command: nbd.READ, length: SIZE });
    await vi.waitFor(() => expect(out.size, `seed ${seed}`).toBe(0), { interval: 1, timeout: 30_000 });
    expect(strays, `seed ${seed}`).toEqual([]);
    // The device rejects a range that is unaligned or out of bounds.
    expect(warnings.splice(0).join(), `seed ${seed}`).not.toMatch(/request failed|undefined|out of range/);
    device.calls.length = 0;
  }
});

test('however a stream is cut up, it has the same effect', async () => {
  const { open, device } = await nbd.startServer({ device: nbd.watchedDevice(SIZE), limits: LIMITS });
  const [client, model, stored] = [await open(), Buffer.alloc(SIZE), Buffer.alloc(SIZE)];
  for (let seed = FIRST_SEED; seed < FIRST_SEED + ROUNDS / 10; seed++) {
    const random = new Random(seed);
    const requests = Array.from({ length: 20 }, (_, cookie) => randomRequest(random, cookie));
    const sent = dribble(random, client.socket, Buffer.concat(requests.map(nbd.requestBytes)));
    const errors = [];
    for (const _ of requests) {
      const { cookie, error } = await client.reply();
      errors[Number(cookie)] = error;
      if (!error && requests[cookie].command === nbd.READ) await client.read(requests[cookie].length);
    }
    await sent;
    for (const { command, cookie, offset, length } of requests.filter(({ cookie }) => errors[cookie] === 0)) {
      if (command === nbd.WRITE) model.fill(cookie, offset, offset + length);
      if (command === nbd.WRITE_ZEROES) model.fill(0, offset, offset + length);
    }
    await device.memory.read(0, stored);
    expect(stored.equals(model), `seed ${seed}`).toBe(true);
  }
  expect(model.some(Boolean)).toBe(true);
});
