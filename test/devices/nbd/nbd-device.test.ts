import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { IoError, messageOf, UserError } from '../../../src/base/errors.js';
import { KIB, MIB } from '../../../src/base/units.js';
import { connectNbdDevice } from '../../../src/devices/nbd/nbd-device.js';
import { parseNbdUri } from '../../../src/devices/nbd/uri.js';
import { gate, startServer } from '../../support/nbd.js';
import { eventually } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';

const block = (fill) => Buffer.alloc(4 * KIB, fill);

async function open(uri, options?) {
  const device = await connectNbdDevice(uri, options);
  onTestFinished(() => device.close());
  return device;
}

async function read(device, offset, length = 4 * KIB) {
  const data = Buffer.alloc(length);
  await device.read(offset, data);
  return data;
}

/** nbdkit over a 4 MiB file. */
function nbdkit(context) {
  needs(context, 'nbdkit');
  const folder = scratchFolder();
  const [image, socket, ready, trigger] = ['disk.img', 'nbd.sock', 'pid', 'trigger'].map((name) => join(folder, name));
  writeFileSync(image, Buffer.alloc(4 * MIB));
  let child: ReturnType<typeof spawn>;
  const kill = async () => {
    if (child?.kill('SIGKILL')) await once(child, 'exit');
    for (const path of [socket, ready]) rmSync(path, { force: true });
  };
  const start = async (flags = [], parameters = []) => {
    child = spawn('nbdkit', ['-f', '-P', ready, '-U', socket, ...flags, 'file', image, ...parameters], {
      stdio: 'ignore',
    });
    await eventually('nbdkit', () => existsSync(ready));
  };
  onTestFinished(kill);
  /** nbdkit lives on, refusing requests, until its clients have left. */
  const restartGracefully = async () => {
    child.kill('SIGTERM');
    const status = () => readFileSync(`/proc/${child.pid}/status`, 'utf8');
    await eventually('the signal to be handled', () => /State:\sS[\s\S]*ShdPnd:\s0+\n/.test(status()));
    const restarted = once(child, 'exit').then(async () => {
      await kill();
      await start();
    });
    return { restarted };
  };
  return { image, trigger, start, kill, restartGracefully, uri: `nbd+unix:///?socket=${socket}` };
}

test.for([
  ['nbd://example.com/a%20b', { endpoint: { host: 'example.com', port: 10809 }, exportName: 'a b' }],
  ['NBD://[::1]:99', { endpoint: { host: '::1', port: 99 }, exportName: '' }],
  ['nbd://host//abs', { endpoint: { host: 'host', port: 10809 }, exportName: '/abs' }],
  ['nbd+unix:///data?socket=/run/a+b%26.sock', { endpoint: { path: '/run/a+b&.sock' }, exportName: 'data' }],
])('parses %s', ([uri, address]) => expect(parseNbdUri(uri)).toEqual(address));

test.for([
  'nbd://',
  'nbd://host:99999/x',
  'nbd://host/%zz',
  'nbd://host/x?tls-certificates=/a',
  'nbds://host/x',
  'nbd+vsock://1/x',
  'nbd+unix://data?socket=/a',
  'nbd+unix:///data',
  'nbd+unix:///data?socket=relative',
])('refuses %s', (uri) => expect(() => parseNbdUri(uri)).toThrow(UserError));

test('says why it cannot connect', async () => {
  const { uri } = await startServer();
  await expect(open(uri.replace('/data', '/nope'))).rejects.toThrow('no such export');
  await expect(open(`${uri}.missing`)).rejects.toThrow(UserError);
  await expect(open(uri.replace('/data', '/frozen'))).rejects.toThrow('read_only = true');
  const frozen = await open(uri.replace('/data', '/frozen'), { readOnly: true });
  await expect(frozen.write(0, block(1))).rejects.toMatchObject({ code: 'EROFS' });
});

test.for([
  ['a usual server', [], []],
  ['a server without GO', ['--mask-handshake=0'], []],
  ['a server that cannot zero', ['--filter=nozero'], []],
  [
    'a server with large sectors and small requests',
    ['--filter=blocksize-policy'],
    ['blocksize-minimum=4K', 'blocksize-maximum=64K', 'blocksize-error-policy=error'],
  ],
])('reads and writes any sectors of %s', async ([, flags, parameters], context) => {
  const server = nbdkit(context);
  await server.start(flags, parameters);
  const device = await open(server.uri);
  const expected = Buffer.alloc(4 * MIB);
  randomBytes(3 * MIB).copy(expected, 512);
  await device.write(512, expected.subarray(512, 512 + 3 * MIB));
  await device.writeZeroes(1536, MIB + 1024);
  expected.fill(0, 1536, MIB + 2560);
  await device.trim(4 * MIB - 8 * KIB, 8 * KIB);
  await device.flush();
  expect(device.sizeBytes).toBe(4 * MIB);
  expect((await read(device, 1024, 3 * MIB)).equals(expected.subarray(1024, 1024 + 3 * MIB))).toBe(true);
  expect(readFileSync(server.image).equals(expected)).toBe(true);
});

test("passes on a server's errors, and carries on after them", async (context) => {
  const server = nbdkit(context);
  await server.start(['--filter=error'], ['error-pwrite=ENOSPC', 'error-rate=1', `error-file=${server.trigger}`]);
  const device = await open(server.uri);
  writeFileSync(server.trigger, '');
  await expect(device.write(0, block(1))).rejects.toMatchObject({ code: 'ENOSPC' });
  await expect(read(device, 0)).rejects.toMatchObject({ code: 'EIO' });
  rmSync(server.trigger);
  await device.write(0, block(2));
  await device.flush();
  expect(await read(device, 0)).toEqual(block(2));
});

test('after a server loses its cache, the next flush fails, and later ones work', async (context) => {
  const server = nbdkit(context);
  await server.start(['--filter=cache']);
  const device = await open(server.uri);
  await device.write(0, block(1));
  await device.flush();
  await device.write(MIB, Buffer.alloc(8 * KIB, 2));
  await server.kill();
  expect(readFileSync(server.image)[MIB]).toBe(0);
  await server.start();

  expect(await read(device, 0)).toEqual(block(1));
  await expect(read(device, MIB)).rejects.toThrow('may have been lost');
  await device.write(MIB, block(2));
  await expect(device.flush()).rejects.toThrow(`at byte ${MIB + 4 * KIB}`);
  await device.flush();
  expect(readFileSync(server.image)[MIB]).toBe(2);
});

test('with large sectors, a write beside a lost one does not pass for mending it', async (context) => {
  const server = nbdkit(context);
  await server.start(['--filter=blocksize-policy', '--filter=cache'], ['blocksize-minimum=4K']);
  const device = await open(server.uri);
  await device.write(0, Buffer.alloc(512, 1));
  await server.kill();
  await server.start(['--filter=blocksize-policy'], ['blocksize-minimum=4K']);

  const outcome = (request) => request.then(() => 'succeeded', messageOf);
  const lost = expect.stringContaining('may have been lost');
  const neighbour = () => device.write(512, Buffer.alloc(512, 2));
  expect([await outcome(read(device, 0)), await outcome(neighbour()), await outcome(device.flush())]).toEqual([
    lost,
    lost,
    lost,
  ]);
  await neighbour();
  await device.flush();
  expect(readFileSync(server.image)[512]).toBe(2);
});

test('with all flushed, a restart of the server goes unnoticed, unless the disk is another', async (context) => {
  const server = nbdkit(context);
  await server.start();
  const device = await open(server.uri, { connectMs: 2000 });
  await device.write(0, block(1));
  await device.flush();
  await server.kill();
  const waiting = read(device, 0);
  await server.start();
  expect(await waiting).toEqual(block(1));
  await device.flush();

  await server.kill();
  writeFileSync(server.image, Buffer.alloc(MIB));
  await server.start();
  await expect(read(device, 0)).rejects.toThrow('not the same disk');
});

test.for(['write', 'writeZeroes', 'flush'])(
  'a graceful restart of the server does not fail a %s',
  async (verb, context) => {
    const server = nbdkit(context);
    await server.start();
    const reasons = [];
    const device = await open(server.uri, {
      revalidator: { noteDisconnect: (reason) => reasons.push(reason), revalidate: async () => {} },
    });
    await device.write(0, block(1));
    await device.flush();
    const { restarted } = await server.restartGracefully();
    await device[verb](0, verb === 'write' ? block(2) : 4 * KIB);
    expect(reasons).toEqual(['the server is shutting down']);
    await restarted;
    await device.flush();
    expect(readFileSync(server.image)[0]).toBe({ write: 2, writeZeroes: 0, flush: 1 }[verb]);
  },
);

test('a write that a dying server leaves unanswered goes to the next one', async (context) => {
  const server = nbdkit(context);
  await server.start(['--filter=log', '--filter=delay'], ['delay-write=600', `logfile=${server.trigger}`]);
  const device = await open(server.uri);
  const writing = device.write(0, block(1));
  await eventually('the write to arrive', () => readFileSync(server.trigger, 'utf8').includes('Write'));
  await server.kill();
  await server.start();
  await writing;
  await device.flush();
  expect(readFileSync(server.image)[0]).toBe(1);
});

test('a pause of the client is not held against the server', async (context) => {
  const server = nbdkit(context);
  await server.start();
  const pause = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1300);
  const opening = open(server.uri, { timeoutMs: 1000, connectMs: 1000 });
  pause();
  const device = await opening;
  const writing = device.write(0, block(1));
  await new Promise((resolve) => setImmediate(() => resolve(pause())));
  await writing;
  await device.flush();
  expect(readFileSync(server.image)[0]).toBe(1);
});

test('zeroes keep their space on the server', async (context) => {
  const server = nbdkit(context);
  await server.start();
  const device = await open(server.uri);
  await device.writeZeroes(0, 4 * MIB);
  await device.flush();
  expect(statSync(server.image).blocks * 512).toBeGreaterThanOrEqual(4 * MIB);
});

test('a request that times out fails, and later ones get a new connection', async (context) => {
  const server = nbdkit(context);
  await server.start(['--filter=delay'], ['delay-read=600']);
  const device = await open(server.uri, { timeoutMs: 1000 });
  await expect(read(device, 0)).rejects.toMatchObject({ code: 'ETIMEDOUT' });
  await device.write(0, block(1));
  await device.flush();
});

test('a write that timed out cannot overtake a later one', async () => {
  const server = await startServer();
  const [device, slow] = [await open(server.uri, { timeoutMs: 1000, connectMs: 500 }), gate()];
  server.device.before = (name, offset) => name === 'write' && offset === 0 && slow;
  await expect(device.write(0, block(1))).rejects.toMatchObject({ code: 'ETIMEDOUT' });
  await expect(device.write(0, block(2))).rejects.toThrow('overtake');
  await device.write(MIB, block(3));
  slow.open();
  await eventually('the old connection to close', () => device.write(0, block(2)).then(() => true));
  expect(await read(device, 0)).toEqual(block(2));
});

test('a failed flush is not retried into success, even by one made at the same time', async () => {
  const server = await startServer();
  const device = await open(server.uri);
  await device.write(0, block(1));
  let failures = 1;
  server.device.before = () => failures-- > 0 && Promise.reject(new IoError('EIO', 'once'));
  const outcomes = await Promise.allSettled([device.flush(), device.flush()]);
  expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
});

test('a failure of the unasked flush is kept for the next caller', async () => {
  const server = await startServer();
  const device = await open(server.uri);
  server.device.before = (name) => name === 'flush' && Promise.reject(new IoError('EIO', 'once'));
  await device.write(0, block(1));
  await eventually('the unasked flush', () => server.warnings.length > 0);
  server.device.before = () => {};
  await expect(device.flush()).rejects.toThrow('may have been lost');
  await device.flush();
});
