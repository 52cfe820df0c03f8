import { expect, test } from 'vitest';
import { goData, optionBytes, RawClient, READ, startServer, u32, watchedDevice } from '../../../support/nbd.js';

const [EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO] = [1, 2, 3, 5, 6, 7];
const ACK = 1;
const error = (number) => 2 ** 31 + number;
const types = (replies) => replies.map(({ type }) => type);

async function greeted(options?) {
  const started = await startServer(options);
  return { ...started, client: await new RawClient(started.socket).greet() };
}

test('greets in fixed newstyle', async () => {
  const { socket } = await startServer();
  expect((await new RawClient(socket).read(18)).toString('latin1')).toBe('NBDMAGICIHAVEOPT\0\x03');
});

test('lists, describes and then serves an export', async () => {
  const { client } = await greeted({ device: watchedDevice(5 * 2 ** 40) });
  const list = await client.option(LIST);
  expect(list.map(({ data }) => data.subarray(4).toString())).toEqual(['data', 'frozen', '']);
  const info = await client.option(INFO, goData('data'));
  const hex = info.map(({ data }) => data.toString('hex'));
  expect(hex).toContain('00000000050000000000016d');
  expect(hex).toContain('0003000002000000100002000000');
  expect(await client.option(GO, goData('data'))).toEqual(info);
  expect((await client.call({ command: READ, length: 512 })).error).toBe(0);
});

test.for([
  ['an unknown option', 999, Buffer.alloc(100), error(1)],
  ['structured replies', 8, undefined, error(1)],
  ['STARTTLS without TLS', STARTTLS, undefined, error(2)],
  ['LIST with data', LIST, Buffer.alloc(1), error(3)],
  ['GO without data', GO, undefined, error(3)],
  ['GO with a name longer than the option', GO, Buffer.concat([u32(0xffffffff), Buffer.alloc(2)]), error(3)],
  ['GO with half a request', GO, Buffer.concat([goData('data'), Buffer.alloc(1)]), error(3)],
  ['an unknown export', GO, goData('nope'), error(6)],
  ['no name among several exports', GO, goData(''), error(6)],
])('refuses %s and carries on', async ([, option, data, expected]) => {
  const { client } = await greeted();
  expect(types(await client.option(option, data))).toEqual([expected]);
  expect(types(await client.option(GO, goData('data'))).at(-1)).toBe(ACK);
});

test('a lone export is the default', async () => {
  const { client } = await greeted({ exports: [{ name: 'only', device: watchedDevice(), readOnly: false }] });
  expect(types(await client.option(GO, goData(''))).at(-1)).toBe(ACK);
});

test.for([
  [0, 124],
  [3, 0],
])('EXPORT_NAME with client flags %i is padded by %i bytes', async ([flags, padding]) => {
  const client = await new RawClient((await startServer()).socket).greet(flags);
  client.socket.write(optionBytes(EXPORT_NAME, Buffer.from('frozen')));
  expect((await client.read(10 + padding)).toString('hex')).toBe(`0000000004000000010f${'00'.repeat(padding)}`);
  expect((await client.call({ command: READ, length: 512 })).error).toBe(0);
});

test('acknowledges ABORT and closes', async () => {
  const { client } = await greeted();
  expect(types(await client.option(ABORT))).toEqual([ACK]);
  expect(await client.rest()).toHaveLength(0);
});

test.for([
  ['unknown client flags', u32(7)],
  ['wrong magic', Buffer.concat([u32(3), Buffer.alloc(16)])],
  ['does not exist', Buffer.concat([u32(3), optionBytes(EXPORT_NAME, Buffer.from('nope'))])],
  ['over the limit', Buffer.concat([u32(3), Buffer.from('IHAVEOPT'), u32(GO), u32(2 ** 32 - 1)])],
])('closes, and logs "%s"', async ([reason, bytes]) => {
  const { socket, warnings } = await startServer();
  const client = new RawClient(socket);
  client.socket.write(bytes);
  await client.rest();
  expect(warnings.join()).toContain(reason);
});

test('closes on a client that never chooses', async () => {
  const { socket, warnings } = await startServer({ limits: { handshakeMs: 50 } });
  await new RawClient(socket).rest();
  await expect.poll(() => warnings.join()).toContain('chose no export');
});
