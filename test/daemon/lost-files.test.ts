import { copyFileSync, readdirSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { ControlClient } from '../../src/protocols/control/client.js';
import { eventually } from '../support/run.js';
import { needs } from '../support/tools.js';
import { bytesAt, formatted, liveStatus, OTHERS, refused, verify, write } from './scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

async function dirtyDaemon() {
  const daemon = await (await formatted()).start();
  await write(daemon.uri(), 7);
  return daemon;
}

const call = (daemon, name) => new ControlClient(daemon.stateDir).call('POST', `/v1/${name}`);

function alarm(daemon, pattern) {
  return eventually(`an alarm like ${pattern}`, async () => {
    const { alarms = [] } = await liveStatus(daemon).catch(() => ({}));
    return alarms.find(({ kind, message }) => kind === 'file_lost' && pattern.test(message));
  });
}

function replace(path) {
  copyFileSync(path, `${path}.copy`);
  renameSync(`${path}.copy`, path);
}

test.for([
  ['the cache file is deleted', (daemon) => rmSync(daemon.path('ssd.img'))],
  ['state_dir is deleted', (daemon) => rmSync(daemon.stateDir, { recursive: true })],
  ['the mapping is replaced', (daemon) => replace(daemon.path('state/mapping.sqlite'))],
])('a stop right after %s writes the dirty data back', async ([, harm]) => {
  const daemon = await dirtyDaemon();
  harm(daemon);
  expect(await daemon.stop()).toBe(0);
  expect(daemon.log).toContain('"alarm":"file_lost"');
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);
});

test('without its file the cache writes back and writes through, until a reload makes a new one', async () => {
  const daemon = await dirtyDaemon();
  rmSync(daemon.path('ssd.img'));
  await alarm(daemon, /ssd.img, which holds the cache, was deleted/);
  await write(daemon.uri(), 8, OTHERS);
  expect(bytesAt(daemon.volumePath(), OTHERS)).toEqual([8, 8, 8]);
  await eventually('the write-back', () => bytesAt(daemon.volumePath()).every((byte) => byte === 7));
  await call(daemon, 'reload');
  expect(await liveStatus(daemon)).toMatchObject({ mode: 'write-back', alarms: [] });
  await verify(daemon.uri(), 7);
});

test('without state_dir and its socket the daemon can still be reached, and a reload keeps write-through', async () => {
  const daemon = await dirtyDaemon();
  rmSync(daemon.stateDir, { recursive: true });
  rmSync(daemon.socket);
  await alarm(daemon, /which holds the mapping, was deleted/);
  await alarm(daemon, /nbd.sock was deleted or replaced while in use, and has been made again/);
  expect(readdirSync(daemon.stateDir)).toEqual(expect.arrayContaining(['control.sock', 'lock']));
  await call(daemon, 'reload');
  expect((await liveStatus(daemon)).mode).toBe('write-through');
  daemon.configure({ cache: { size: '8MiB' } });
  await expect(call(daemon, 'reload')).rejects.toThrow(/was deleted.*Nothing was changed/s);
  await write(daemon.uri(), 8, OTHERS);
  await daemon.run('drain');
  await daemon.kill();
  expect([...bytesAt(daemon.volumePath()), ...bytesAt(daemon.volumePath(), OTHERS)]).toEqual([7, 7, 7, 7, 8, 8, 8]);
});

test.for([
  ['cut short', (path) => truncateSync(path, 0)],
  ['overwritten', (path) => writeFileSync(path, Buffer.alloc(16 * MIB), { flag: 'r+' })],
])('a stop fails if dirty data went with a cache file that was %s', async ([fault, harm]) => {
  const daemon = await dirtyDaemon();
  harm(daemon.path('ssd.img'));
  expect(await daemon.stop()).toBe(1);
  expect(daemon.log).toMatch(new RegExp(`thermocline: .*was ${fault} while in use.*could not all be written back`));
});

test('a deleted volume takes no writes, and a copy from the open file is made whole by the cache', async () => {
  const daemon = await dirtyDaemon();
  await write(daemon.uri(), 6, OTHERS);
  await call(daemon, 'drain');
  await write(daemon.uri(), 8);
  rmSync(daemon.volumePath());
  await expect(call(daemon, 'drain')).rejects.toThrow(/holds volume "data", was deleted/);
  await expect(write(daemon.uri(), 9, [20 * MIB])).rejects.toThrow();
  const { remedy } = await alarm(daemon, /was deleted/);
  copyFileSync(/cp (\S+)/.exec(remedy)[1], daemon.volumePath());
  expect(await daemon.stop()).toBe(1);
  await refused(daemon, ['serve'], /while the daemon was using it/);
  await daemon.run('accept', 'data');
  await daemon.run('drain');
  expect([...bytesAt(daemon.volumePath()), ...bytesAt(daemon.volumePath(), OTHERS)]).toEqual([8, 8, 8, 8, 6, 6, 6]);
});

test('a volume that is moved and put back only raises an alarm, and one that was cut short is never read', async () => {
  const daemon = await dirtyDaemon();
  renameSync(daemon.volumePath(), daemon.path('moved.img'));
  await call(daemon, 'drain');
  await alarm(daemon, /was moved/);
  renameSync(daemon.path('moved.img'), daemon.volumePath());
  await eventually('the end of the alarm', async () => (await liveStatus(daemon)).alarms.length === 0);

  truncateSync(daemon.volumePath(), MIB);
  await alarm(daemon, /was cut short/);
  truncateSync(daemon.volumePath(), 64 * MIB);
  await expect(verify(daemon.uri(), 0, OTHERS)).rejects.toThrow();
  await expect(call(daemon, 'drain')).rejects.toThrow(/was cut short/);
  expect(await daemon.stop()).toBe(1);
});

test('a volume that grew and shrank back unserved, and a deleted backup of the mapping, are no loss', async () => {
  const daemon = await formatted();
  const backup = daemon.path('state/mapping.sqlite-backup');
  copyFileSync(daemon.path('state/mapping.sqlite'), backup);
  await daemon.start();
  await write(daemon.uri(), 7);
  truncateSync(daemon.volumePath(), 640 * MIB);
  // A drain checks the files first.
  await call(daemon, 'drain');
  truncateSync(daemon.volumePath(), 64 * MIB);
  rmSync(backup);
  await call(daemon, 'drain');
  expect(await liveStatus(daemon)).toMatchObject({ mode: 'write-back', alarms: [] });
  await verify(daemon.uri(), 7);
});
