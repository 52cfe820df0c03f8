import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { IoError } from '../../../../src/base/errors.js';
import { MIB } from '../../../../src/base/units.js';
import * as nbd from '../../../support/nbd.js';

const { READ, WRITE, DISC, FLUSH, TRIM, WRITE_ZEROES, EPERM, EIO, EINVAL, ENOSPC, gate, startServer } = nbd;
const SIZE = 64 * MIB;
const sector = Buffer.alloc(512, 7);

test('round-trips the largest request, past 4 GiB, with any cookie', async () => {
  const { open } = await startServer({ device: nbd.watchedDevice(2 ** 42) });
  const client = await open();
  const [offset, data, cookie] = [2 ** 41 + 2 ** 31 + 512, randomBytes(32 * MIB), 2n ** 64n - 2n];
  expect(await client.call({ command: WRITE, offset, data, cookie })).toMatchObject({ error: 0, cookie });
  expect((await client.call({ command: READ, offset, length: data.length })).data.equals(data)).toBe(true);
  await client.call({ command: WRITE_ZEROES, flags: 2, offset, length: 512 });
  const { data: start } = await client.call({ command: READ, offset, length: 1024 });
  expect(start).toEqual(Buffer.concat([Buffer.alloc(512), data.subarray(512, 1024)]));
});

test.for([
  ['a read past the end', { command: READ, offset: SIZE, length: 512 }, EINVAL],
  ['a read whose end wraps', { command: READ, offset: 2n ** 64n - 512n, length: 1024 }, EINVAL],
  ['a trim past the end', { command: TRIM, offset: SIZE - 512, length: 1024 }, EINVAL],
  ['a write past the end', { command: WRITE, offset: SIZE, data: sector }, ENOSPC],
  ['zeroes past the end', { command: WRITE_ZEROES, offset: SIZE, length: 512 }, ENOSPC],
  ['an unaligned offset', { command: WRITE, offset: 1, data: sector }, EINVAL],
  ['an unaligned length', { command: READ, length: 513 }, EINVAL],
  ['an oversized read', { command: READ, length: 32 * MIB + 512 }, EINVAL],
  ['an oversized write', { command: WRITE, data: Buffer.alloc(32 * MIB + 512) }, EINVAL],
  ['an unknown command', { command: 77 }, EINVAL],
  ['a flag of another command', { command: WRITE, flags: 2, data: sector }, EINVAL],
  ['fast zero, which was not offered', { command: WRITE_ZEROES, flags: 16, length: 512 }, EINVAL],
  ['a write to a read-only export', { command: WRITE, data: sector }, EPERM, 'frozen'],
  ['a trim of a read-only export', { command: TRIM, length: 512 }, EPERM, 'frozen'],
  ['zeroes on a read-only export', { command: WRITE_ZEROES, length: 512 }, EPERM, 'frozen'],
  ['an empty write', { command: WRITE }, 0],
])('answers %s without the device, and stays in step', async ([, request, errno, name]) => {
  const { open, device } = await startServer();
  const client = await open(name);
  expect((await client.call(request)).error).toBe(errno);
  expect(device.calls).toEqual([]);
  expect(await client.call({ command: READ, length: 512 })).toMatchObject({ error: 0, data: Buffer.alloc(512) });
});

test.for([
  [new IoError('ENOSPC', 'full'), ENOSPC],
  [new IoError('EDQUOT', 'over quota'), ENOSPC],
  [new IoError('ETIMEDOUT', 'slow'), EIO],
  [new TypeError('a bug'), EIO],
])('reports %s as error %i, with no data', async ([failure, errno]) => {
  const { open, device } = await startServer();
  const client = await open();
  device.before = (name) => name === 'read' && Promise.reject(failure);
  expect((await client.call({ command: READ, length: 4096 })).error).toBe(errno);
  expect((await client.call({ command: FLUSH })).error).toBe(0);
});

test.for([
  ['write', { command: WRITE, data: sector }],
  ['trim', { command: TRIM, length: 512 }],
  ['writeZeroes', { command: WRITE_ZEROES, length: 512 }],
])('a FUA %s is followed by a flush, whose failure it shares', async ([name, request]) => {
  const { open, device } = await startServer();
  const client = await open();
  device.before = (call) => call === 'flush' && Promise.reject(new IoError('EIO', 'no'));
  expect((await client.call({ ...request, flags: 1 })).error).toBe(EIO);
  expect((await client.call(request)).error).toBe(0);
  expect(device.calls).toEqual([name, 'flush', name]);
});

test('a slow request does not hold up a later one, and DISC waits for it', async () => {
  const { open, device } = await startServer();
  const [client, slow] = [await open(), gate()];
  device.before = (name) => name === 'write' && slow;
  client.send({ command: WRITE, cookie: 1, data: sector }, { command: FLUSH, cookie: 2 }, { command: DISC });
  expect((await client.reply()).cookie).toBe(2n);
  slow.open();
  expect(await client.reply()).toMatchObject({ cookie: 1n, error: 0 });
  expect(await client.rest()).toHaveLength(0);
});

test('a write that is cut short never reaches the device', async () => {
  const { open, device } = await startServer();
  const client = await open();
  client.socket.end(nbd.requestBytes({ command: WRITE, length: 1024, data: sector }));
  expect(await client.rest()).toHaveLength(0);
  expect(device.calls).toEqual([]);
});

test.for([
  ['wrong magic', Buffer.alloc(28)],
  ['over the limit', nbd.requestBytes({ command: WRITE, length: 2 ** 32 - 512 })],
])('drops a client for "%s", once its earlier write is done', async ([reason, bytes]) => {
  let dropped = 0;
  const { open, device, warnings } = await startServer({ onDropped: () => dropped++ });
  const [client, slow] = [await open(), gate()];
  device.before = (name) => name === 'write' && slow;
  client.socket.write(Buffer.concat([nbd.requestBytes({ command: WRITE, data: sector }), bytes]));
  await expect.poll(() => device.calls).toEqual(['write']);
  await (await open()).call({ command: FLUSH });
  expect(dropped).toBe(0);
  slow.open();
  await client.rest();
  await expect.poll(() => dropped).toBe(1);
  expect(warnings.join()).toContain(reason);
});

test('closing answers what has started, and starts nothing more', async () => {
  const { open, device, server } = await startServer();
  const [client, slow] = [await open(), gate()];
  device.before = () => slow;
  client.send({ command: WRITE, cookie: 1, data: sector });
  await expect.poll(() => device.calls).toEqual(['write']);
  const closed = server.close();
  client.send({ command: FLUSH });
  slow.open();
  expect(await client.reply()).toMatchObject({ cookie: 1n, error: 0 });
  await closed;
  expect(await client.rest()).toHaveLength(0);
  expect(device.calls).toEqual(['write']);
});

test('closing gives up on a device that hangs and on a client that does not read', async () => {
  const { open, device, server, warnings } = await startServer({ limits: { closeMs: 50 } });
  device.before = (name) => name === 'flush' && gate();
  (await open()).send({ command: FLUSH });
  (await open()).send({ command: READ, length: 8 * MIB });
  await expect.poll(() => device.calls).toHaveLength(2);
  await server.close();
  expect(warnings.join()).toContain('requests pending');
});
