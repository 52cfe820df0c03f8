import { randomFillSync } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, readFileSync, renameSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { silentLog } from '../../../src/base/log.js';
import { Random } from '../../../src/base/random.js';
import { MIB } from '../../../src/base/units.js';
import { loadConfig } from '../../../src/config/load.js';
import { openCache } from '../../../src/daemon/setup/open-cache.js';
import { NbdClient } from '../../../src/devices/nbd/client.js';
import { negotiate } from '../../../src/devices/nbd/negotiate.js';
import { parseNbdUri } from '../../../src/devices/nbd/uri.js';
import { ControlClient } from '../../../src/protocols/control/client.js';
import { Command } from '../../../src/protocols/nbd/protocol.js';
import { freePort } from '../../support/free-port.js';
import { startServer, watchedDevice } from '../../support/nbd.js';
import { eventually } from '../../support/run.js';
import { needs } from '../../support/tools.js';
import {
  BLOCK,
  bytesAt,
  formatted,
  liveStatus,
  nbdkit,
  refused,
  SOME,
  verify,
  withDirtyData,
  write,
} from '../scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

/** KILL_STRIDE=1 tries every step. */
const STRIDE = Number(process.env.KILL_STRIDE ?? 4);

const section = (name) => ({ name, path: `${name}.img` });
const reload = (daemon) => new ControlClient(daemon.stateDir).call('POST', '/v1/reload');

async function connect(daemon, name = 'data') {
  const { wire, info } = await negotiate(parseNbdUri(daemon.uri(name)), 60_000);
  const client = new NbdClient(wire, info, 120_000, () => {});
  onTestFinished(() => client.close());
  const send = (command) => (offsetBytes, payload) =>
    client.send({ command, offsetBytes, lengthBytes: payload.length, payload });
  return { info, read: send(Command.READ), write: send(Command.WRITE), close: () => client.close() };
}

/** Writes and reads back on one connection, which cannot reconnect. Resolves with a function that ends and checks it. */
async function startLoad(daemon) {
  const client = await connect(daemon);
  const [lanes, blocks] = [4, 256];
  const expected = Buffer.alloc(lanes * blocks * BLOCK);
  let isOver = false;
  const running = Promise.all(
    Array.from({ length: lanes }, async (_, lane) => {
      const [random, found] = [new Random(lane), Buffer.alloc(BLOCK)];
      const pick = () => (lane * blocks + random.below(blocks)) * BLOCK;
      while (!isOver) {
        const [to, from] = [pick(), pick()];
        await client.write(16 * MIB + to, randomFillSync(expected.subarray(to, to + BLOCK)));
        await client.read(16 * MIB + from, found);
        if (!found.equals(expected.subarray(from, from + BLOCK))) throw new Error(`wrong data at ${from}`);
        await new Promise((resolve) => setTimeout(resolve, 2));
      }
    }),
  );
  running.catch(() => {});
  return async () => {
    isOver = true;
    await running;
    await daemon.run('drain');
    expect(
      readFileSync(daemon.volumePath())
        .subarray(16 * MIB, 16 * MIB + expected.length)
        .equals(expected),
    ).toBe(true);
  };
}

test('volumes are added, grown, removed and taken back under load', async () => {
  const daemon = await formatted({ volumes: { data: 64 * MIB, late: 64 * MIB } });
  await daemon.start();
  await write(daemon.uri('late'), 5);
  await daemon.stop();
  renameSync(daemon.volumePath('late'), daemon.path('away.img'));
  await daemon.start();
  const endLoad = await startLoad(daemon);
  expect(await reload(daemon)).toEqual({ applied: [], needs_restart: [] });

  // Another disk in its place is turned away, and the other volumes carry on.
  writeFileSync(daemon.volumePath('late'), Buffer.alloc(64 * MIB, 1));
  await refused(daemon, ['reload'], /different disk.*served as before/s);
  renameSync(daemon.path('away.img'), daemon.volumePath('late'));
  expect((await reload(daemon)).changes).toEqual(['Took back volume "late".']);
  await verify(daemon.uri('late'), 5);
  expect((await liveStatus(daemon)).alarms).toEqual([]);

  daemon.configure({ volume: ['data', 'late', 'new'].map(section) });
  await refused(daemon, ['reload'], /Volume "new" is not available/);
  writeFileSync(daemon.volumePath('new'), Buffer.alloc(16 * MIB, 3));
  expect(await daemon.run('reload')).toBe('Applied: volume.\nAdded volume "new".\n');
  await verify(daemon.uri('new'), 3);

  const early = await connect(daemon);
  truncateSync(daemon.volumePath(), 96 * MIB);
  expect((await reload(daemon)).changes).toEqual(['Volume "data" has grown to 96 MiB.']);
  await write(daemon.uri(), 4, [95 * MIB]);
  // A client from before may use the new room, as the kernel's does once it is told.
  await early.write(94 * MIB, Buffer.alloc(BLOCK));

  const user = await connect(daemon, 'late');
  daemon.configure({ volume: ['data', 'new'].map(section) });
  await refused(daemon, ['reload'], /a client is connected.*detach late/s);
  user.close();
  await write(daemon.uri('late'), 6);
  await refused(daemon, ['reload'], /writes that have not reached it.*drain late/s);
  await daemon.run('drain', 'late');
  expect((await reload(daemon)).changes).toEqual(['Removed volume "late".']);
  expect(bytesAt(daemon.volumePath('late'))).toEqual([6, 6, 6, 6]);
  expect((await liveStatus(daemon)).volumes.map(({ name }) => name)).toEqual(['data', 'new']);
  await endLoad();
  expect(bytesAt(daemon.volumePath(), [95 * MIB])).toEqual([4]);
});

test('the SSD is replaced and resized under load, and refilled', async () => {
  const daemon = await withDirtyData();
  const endLoad = await startLoad(daemon);
  const blocksOf = async () => (await liveStatus(daemon)).capacity_blocks;
  const before = await blocksOf();
  writeFileSync(daemon.path('taken.img'), Buffer.alloc(16 * MIB, 1));
  daemon.configure({ cache: { path: 'taken.img' } });
  await refused(daemon, ['reload'], /taken.img holds data/);

  daemon.configure({ cache: { path: 'new.img', size: '32MiB' } });
  expect(await daemon.run('reload')).toMatch(/Formatted .*new.img as a cache of 31.9 MiB/);
  rmSync(daemon.path('ssd.img'));
  expect(await liveStatus(daemon)).toMatchObject({
    mode: 'write-back',
    cache_path: daemon.path('new.img'),
    alarms: [],
  });
  expect(await blocksOf()).toBeGreaterThan(2 * before);
  await eventually('the refill', () => daemon.log.includes('refilled the cache'));

  daemon.configure({ cache: { size: '8MiB' } });
  await reload(daemon);
  expect(statSync(daemon.path('new.img')).size).toBe(8 * MIB);
  await verify(daemon.uri(), 7);
  await endLoad();
});

test('a reload that would have to reopen a volume that is out of reach changes nothing', async () => {
  const daemon = await withDirtyData();
  renameSync(daemon.volumePath(), daemon.path('moved.img'));
  daemon.configure({ cache: { dirty_limit: '50%' } });
  expect((await reload(daemon)).applied).toEqual(['cache.dirty_limit']);
  daemon.configure({ cache: { size: '8MiB' } });
  await refused(daemon, ['reload'], /open volume "data" again/);
  await verify(daemon.uri(), 7);
});

test.for([
  ['replaced', { path: 'new.img', size: '8MiB' }],
  ['resized', { size: '8MiB' }],
])(
  'a daemon killed at any step while its SSD is %s leaves the old cache or the new',
  { timeout: 600_000 },
  async ([, cache]) => {
    const found = [];
    for (let step = 1, isDone = false; !isDone; step += STRIDE) {
      const daemon = await formatted();
      const NODE_OPTIONS = `--import=${new URL('../die-at-step.mjs', import.meta.url)}`;
      await daemon.start({
        env: { NODE_OPTIONS, DIE_AT_STEP: String(step), DIE_AFTER: daemon.path('state/replacement.json') },
      });
      await write(daemon.uri(), 7);
      const before = await connect(daemon);
      daemon.configure({ cache });
      isDone = await reload(daemon).then(Boolean, () => false);
      await daemon.kill();

      const opened = await openCache(loadConfig(daemon.configPath), { log: silentLog });
      onTestFinished(() => opened.close());
      await opened.start();
      const block = Buffer.alloc(BLOCK);
      await opened.engine.volume(0).read(SOME[0], block);
      expect(block[0]).toBe(7);
      expect(opened.alarms()).toEqual([]);
      expect(opened.reconnectGuard.advertised('data')).toBe(before.info.description);
      found.push(opened.engine.status().capacityBlocks * BLOCK > 8 * MIB ? 'old' : 'new');
      await opened.close();
    }
    expect(found.filter((state, index) => state !== found[index - 1])).toEqual(['old', 'new']);
  },
);

test('a volume is added from a server that takes one client, and while it hangs only settings change', async (context) => {
  needs(context, 'nbdkit');
  const daemon = await withDirtyData();
  writeFileSync(daemon.volumePath('remote'), Buffer.alloc(16 * MIB, 3));
  const path = await nbdkit(daemon.volumePath('remote'), ['limit'], 'limit=1');
  daemon.configure({ volume: [section('data'), { name: 'remote', path }] });
  expect((await reload(daemon)).changes).toEqual(['Added volume "remote".']);
  await verify(daemon.uri('remote'), 3);

  const server = Number(readFileSync(`${daemon.volumePath('remote')}.pid`, 'utf8'));
  process.kill(server, 'SIGSTOP');
  const waiting = (await connect(daemon, 'remote')).read(12 * MIB, Buffer.alloc(BLOCK));
  await eventually('the alarm', async () =>
    (await liveStatus(daemon)).alarms.some(({ kind }) => kind === 'volume_hung'),
  );
  daemon.configure({ cache: { dirty_limit: '50%' } });
  expect((await reload(daemon)).applied).toEqual(['cache.dirty_limit']);
  daemon.configure({ cache: { size: '8MiB' } });
  await expect(reload(daemon)).rejects.toThrow(/only while none hangs/);
  process.kill(server, 'SIGCONT');
  await waiting;
});

test('a copy that has taken the path of a volume in use is not opened in its place', async () => {
  const daemon = await (await formatted({ config: { cache: { mode: 'pass-through' } } })).start();
  copyFileSync(daemon.volumePath(), daemon.path('copy.img'));
  await write(daemon.uri(), 7);
  renameSync(daemon.path('copy.img'), daemon.volumePath());
  daemon.configure({ cache: { size: '8MiB' } });
  await expect(reload(daemon)).rejects.toThrow(/open volume "data" again.*another disk/);
  await verify(daemon.uri(), 7);
});

test('a copy that has taken the path of the SSD is formatted, not trusted', async () => {
  const daemon = await (await formatted()).start();
  copyFileSync(daemon.path('ssd.img'), daemon.path('copy.img'));
  await write(daemon.uri(), 7);
  renameSync(daemon.path('copy.img'), daemon.path('ssd.img'));
  truncateSync(daemon.volumePath(), 96 * MIB);
  await reload(daemon);
  await verify(daemon.uri(), 7);
});

test('settings are reloaded while the SSD is gone with dirty data', async () => {
  const daemon = await withDirtyData();
  await daemon.stop();
  rmSync(daemon.path('ssd.img'));
  await daemon.start();
  daemon.configure({ cache: { dirty_limit: '50%' } });
  expect(await reload(daemon)).toEqual({ applied: ['cache.dirty_limit'], needs_restart: [] });
});

test('a reload turns the metrics on, moves them and turns them off, and a port that is taken changes nothing', async () => {
  const daemon = await (await formatted()).start();
  const [first, second] = [await freePort(), await freePort()];
  const listen = (port, cache = {}) => {
    daemon.configure({ metrics: port && { listen: `127.0.0.1:${port}` }, cache });
    return reload(daemon);
  };
  const scrape = (port) =>
    fetch(`http://127.0.0.1:${port}/metrics`).then(
      (page) => page.text(),
      () => 'closed',
    );
  expect(await listen(first)).toEqual({ applied: ['metrics'], needs_restart: [] });
  await write(daemon.uri(), 7);
  expect(await scrape(first)).toContain(`request_bytes_total{volume="data",operation="write"} ${4 * BLOCK}\n`);

  const taken = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void taken.close());
  await once(taken, 'listening');
  await expect(listen(taken.address().port, { dirty_limit: '50%' })).rejects.toThrow(/another program listens/);
  await expect(listen(second, { path: '/dev/missing-ssd' })).rejects.toThrow(/no device/);
  expect((await liveStatus(daemon)).dirty_limit).toBe(0.6);
  expect(await scrape(first)).toContain('thermocline_info');

  await listen(second, { path: 'ssd.img', size: '8MiB' });
  expect([await scrape(first), await scrape(second)]).toEqual(['closed', expect.stringContaining('thermocline_info')]);
  await listen(undefined);
  expect(await scrape(second)).toBe('closed');
});

test('a reload resizes the RAM tier, and status shows only a size that is in force', async () => {
  const daemon = await withDirtyData();
  const ramBytes = async () => (await daemon.status()).ram_capacity_blocks * BLOCK;
  daemon.configure({ memory: { size: '1000TiB' } });
  await expect(reload(daemon)).rejects.toThrow(/memory/);
  expect(await ramBytes()).toBe(2 * MIB);
  daemon.configure({ memory: { size: '4MiB' } });
  expect(await reload(daemon)).toMatchObject({ applied: ['memory'], needs_restart: [] });
  expect(await ramBytes()).toBe(4 * MIB);
  await verify(daemon.uri(), 7);
});

test('whatever is wrong with a new volume, the refusal comes and the other volumes go on', async () => {
  const daemon = await withDirtyData();
  const client = await connect(daemon);
  const add = (path) => {
    daemon.configure({ volume: [section('data'), { name: 'new', path }] });
    return reload(daemon);
  };
  await expect(add(daemon.uri())).rejects.toThrow(/this daemon's own export of volume "data"/);

  // One server stops answering at its first flush, and the other only once the cache has been closed for it.
  for (const goodFlushes of [0, 1]) {
    const [path, device] = [daemon.path(`server${goodFlushes}.sock`), watchedDevice()];
    let [flushes, answer] = [0, () => {}];
    const hang = new Promise((resolve) => (answer = resolve));
    device.flush = async () => void (++flushes > goodFlushes && (await hang));
    await startServer({ device, path });
    const refusal = await add(`nbd+unix:///data?socket=${path}`).then(String, String);
    answer();
    expect(refusal).toMatch(/Volume "new" is not available.*no answer in [35] s/);
    expect(refusal.includes('served as before')).toBe(goodFlushes > 0);
    await client.write(0, Buffer.alloc(BLOCK));
  }
  expect((await liveStatus(daemon)).volumes.map(({ name }) => name)).toEqual(['data']);
});
