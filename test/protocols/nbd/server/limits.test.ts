import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../../src/base/units.js';
import { DISC, FLUSH, gate, goData, RawClient, READ, startServer, WRITE } from '../../../support/nbd.js';

const limits = { reservedBytes: 64 * KIB, connectionBytes: 4 * MIB, sharedBytes: 8 * MIB, sendBufferBytes: 128 * KIB };
const reads = (count, length) => Array.from({ length: count }, (_, cookie) => ({ command: READ, cookie, length }));
const count = (device, name) => device.calls.filter((call) => call === name).length;

test('stops reading a connection at its limit, and catches up afterwards', async () => {
  const { open, device } = await startServer({ limits });
  const [client, slow] = [await open(), gate()];
  device.before = (name) => name === 'read' && slow;
  client.send(...reads(20, MIB));
  await expect.poll(() => count(device, 'read')).toBe(4);
  await (await open()).call({ command: FLUSH });
  expect(count(device, 'read')).toBe(4);
  slow.open();
  const cookies = new Set();
  for (let index = 0; index < 20; index++) cookies.add((await client.reply(MIB)).cookie);
  expect(cookies.size).toBe(20);
});

test('the send buffer decides how many replies the kernel takes for a client', async () => {
  const started = async (sendBufferBytes) => {
    const { open, device } = await startServer({ limits: { ...limits, connectionBytes: 64 * KIB, sendBufferBytes } });
    (await open()).send(...reads(100, 64 * KIB));
    return () => count(device, 'read');
  };
  const [small, large] = [await started(64 * KIB), await started(400 * KIB)];
  await expect.poll(() => large() - small()).toBeGreaterThanOrEqual(4);
  await (await (await startServer()).open()).call({ command: FLUSH });
  expect(large() - small()).toBeGreaterThanOrEqual(4);
});

test('requests without a payload are bounded too', async () => {
  const { open, device } = await startServer({ limits });
  const slow = gate();
  device.before = (name) => name === 'flush' && slow;
  (await open()).send(...Array(3000).fill({ command: FLUSH }));
  await expect.poll(() => count(device, 'flush')).toBe(1024);
  await (await open()).call({ command: READ, length: 512 });
  expect(count(device, 'flush')).toBe(1024);
  slow.open();
  await expect.poll(() => count(device, 'flush')).toBeGreaterThan(1024);
});

test('clients that never read share one bounded pool, and stall nobody else', async () => {
  const { open, device } = await startServer({ limits });
  for (let index = 0; index < 6; index++) (await open()).send(...reads(100, MIB));
  await expect.poll(() => count(device, 'read')).toBe(8);
  const client = await open();
  const data = Buffer.alloc(64 * KIB, 1);
  expect((await client.call({ command: WRITE, data })).error).toBe(0);
  expect(count(device, 'read')).toBe(8);
});

test.for([
  ['reads no replies', { command: READ, length: 4 * MIB }],
  ['sends half a write', { command: WRITE, length: 4 * MIB, data: Buffer.alloc(KIB) }],
])('a client that %s is dropped once another needs its buffers', async ([, request]) => {
  const { open, warnings } = await startServer({ limits: { ...limits, sharedBytes: 4 * MIB, stallMs: 50 } });
  const [stalled, client] = [await open(), await open()];
  stalled.send(request);
  await new Promise((resolve) => setTimeout(resolve, 300));
  expect(warnings).toEqual([]);
  expect((await client.call({ command: READ, length: 4 * MIB })).error).toBe(0);
  await expect.poll(() => warnings.join()).toContain('stalled');
});

test('a pause of the server is not held against a client in its handshake', async () => {
  const { socket, warnings } = await startServer({ limits: { handshakeMs: 1000 } });
  const client = await new RawClient(socket).greet();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
  await new Promise((resolve) => setTimeout(resolve));
  await client.option(7, goData('data'));
  expect((await client.call({ command: FLUSH })).error).toBe(0);
  expect(warnings).toEqual([]);
});

test('refuses a connection too many, until one leaves', async () => {
  const { open, socket } = await startServer({ limits: { connections: 2 } });
  const [first] = [await open(), await open()];
  expect(await new RawClient(socket).rest()).toHaveLength(0);
  first.send({ command: DISC });
  await first.rest();
  await expect.poll(() => open().then(Boolean, () => false)).toBe(true);
});
