import { once } from 'node:events';
import { mkdirSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { UserError } from '../../../src/base/errors.js';
import { silentLog } from '../../../src/base/log.js';
import { MIB } from '../../../src/base/units.js';
import { ControlClient, DaemonNotRunning } from '../../../src/protocols/control/client.js';
import { ControlServer } from '../../../src/protocols/control/server.js';
import { scratchFolder } from '../../support/tools.js';

async function serve(handler) {
  // Longer than a socket address can be.
  const folder = join(scratchFolder(), 'deep'.repeat(40));
  mkdirSync(folder);
  const server = new ControlServer(silentLog);
  server.route('POST', '/v1/job', handler);
  await server.listen(folder);
  onTestFinished(() => server.close());
  const call = (body?, options?) => new ControlClient(folder).call('POST', '/v1/job', body, options);
  return { folder, server, call };
}

test('updates come in order, then the result, on a socket for its owner only', async () => {
  const { folder, call } = await serve(({ body, send }) => {
    for (const step of [1, 'two\nlines', 'é'.repeat(100_000)]) send(step);
    return body(z.object({ count: z.number() })).count + 1;
  });
  const updates = [];
  expect(await call({ count: 1 }, { onUpdate: (update) => updates.push(update) })).toBe(2);
  expect(updates).toEqual([1, 'two\nlines', 'é'.repeat(100_000)]);
  expect(statSync(join(folder, 'control.sock')).mode & 0o777).toBe(0o600);
});

test('a refusal reaches the client with its remedy, also after updates', async () => {
  const { call } = await serve(({ send }) => {
    send(1);
    throw new UserError('No.', 'Try this.');
  });
  await expect(call()).rejects.toMatchObject({ name: 'UserError', problem: 'No.', remedy: 'Try this.' });
});

test('a wrong body, a huge body and an unknown route are refused', async () => {
  const { folder, call } = await serve(({ body }) => body(z.object({ count: z.number() })));
  await expect(call({ count: 'many' })).rejects.toThrow(/not valid.*count/s);
  await expect(call('x'.repeat(64 * MIB))).rejects.toThrow(/over 64 MiB/);
  await expect(new ControlClient(folder).call('GET', '/v1/other')).rejects.toThrow(/does not answer GET \/v1\/other/);
  expect(await call({ count: 1 })).toEqual({ count: 1 });
});

test('a handler hears when its client hangs up', async () => {
  let heard: Promise<boolean>;
  const { call } = await serve(({ send, signal }) => {
    send(1);
    heard = once(signal, 'abort').then(() => send(2));
    return heard;
  });
  const hangUp = new AbortController();
  await expect(call({}, { signal: hangUp.signal, onUpdate: () => hangUp.abort('enough') })).rejects.toBe('enough');
  expect(await heard).toBe(false);
});

test('a connection that cannot be accepted ends nothing', async () => {
  const { server, call } = await serve(() => 1);
  server.server.emit('error', new Error('accept EMFILE'));
  expect(await call()).toBe(1);
});

test('a daemon that stops is told apart from one that never ran', async () => {
  const { folder, server, call } = await serve(({ send }) => send(1) && new Promise(() => {}));
  await expect(call({}, { onUpdate: () => server.close() })).rejects.toThrow(/stopped before it answered/);
  expect(readdirSync(folder)).toEqual([]);
  await expect(call()).rejects.toThrow(DaemonNotRunning);
  await expect(new ControlClient('/no/such/folder').call('GET', '/v1/status')).rejects.toThrow(DaemonNotRunning);
});
