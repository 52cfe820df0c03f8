import { readFileSync, renameSync, truncateSync, writeFileSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { IoError } from '../../src/base/errors.js';
import { KIB, MIB } from '../../src/base/units.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { negotiate } from '../../src/devices/nbd/negotiate.js';
import { startServer } from '../support/nbd.js';
import { eventually } from '../support/run.js';
import { needs } from '../support/tools.js';
import { BLOCK, bytesAt, formatted, liveStatus, overwrite, refused, SOME, verify, withDirtyData } from './scenario.js';

beforeEach((context) => needs(context, 'qemu-io'));

const NO_TICKS = { NODE_OPTIONS: `--import=${new URL('no-ticks.mjs', import.meta.url)}` };

/** A volume whose calls fail while `fails(name, offset)` says so. */
async function faultyDisk(settings = {}) {
  const { device, uri } = await startServer();
  const disk = { memory: device.memory, fails: (_name, _offset) => false };
  device.before = (name, offset) => {
    if (disk.fails(name, offset)) throw new IoError('EIO', 'the disk failed');
  };
  return { disk, volume: [{ name: 'data', path: uri, ...settings }] };
}

/** An attached device is reconnected only if this is what it was when it was attached. */
async function lineageOf(daemon, exportName = 'data') {
  const { wire, info } = await negotiate({ endpoint: { path: daemon.socket }, exportName }, 60_000);
  wire.socket.destroy();
  return info.description;
}

async function writeUnflushed(daemon, value = 7) {
  const client = await connectNbdDevice(daemon.uri());
  await client.write(SOME[0], Buffer.alloc(BLOCK, value));
  await client.close();
}

describe('a failed sync', () => {
  const failSyncs = (name) => name === 'flush';

  async function serving(settings?) {
    const { disk, volume } = await faultyDisk(settings);
    const daemon = await (await formatted({ config: { volume, cache: { mode: 'pass-through' } } })).start();
    return { disk, daemon, attached: await lineageOf(daemon) };
  }

  test('while serving keeps the old attachment from the next daemon, even after a kill', async () => {
    const { disk, daemon, attached } = await serving();
    disk.fails = failSyncs;
    const client = await connectNbdDevice(daemon.uri());
    await client.write(SOME[0], Buffer.alloc(BLOCK, 7));
    await expect(client.flush()).rejects.toThrow();
    await client.close();
    await eventually('the advice', () => /will not reconnect.*detach/.test(daemon.log));
    // A write to a sampled block waits for the mapping, and so for the renewal that went before it.
    const other = await connectNbdDevice(daemon.uri());
    await other.write(0, Buffer.alloc(BLOCK, 7));
    await other.close();
    await daemon.kill();
    disk.fails = () => false;
    expect(await lineageOf(await daemon.start())).not.toBe(attached);
  });

  test('during a stop is recorded before the daemon exits', async () => {
    const { disk, daemon, attached } = await serving();
    disk.fails = failSyncs;
    await writeUnflushed(daemon);
    expect(await daemon.stop()).toBe(1);
    disk.fails = () => false;
    expect(await lineageOf(await daemon.start())).not.toBe(attached);
  });

  test('at the start after a kill ends the old attachment, and any made before the next start', async () => {
    const { disk, daemon, attached } = await serving();
    await writeUnflushed(daemon);
    await daemon.kill();
    disk.fails = failSyncs;
    const meanwhile = await lineageOf(await daemon.start());
    await daemon.kill();
    disk.fails = () => false;
    const afterwards = await lineageOf(await daemon.start());
    expect(new Set([attached, meanwhile, afterwards]).size).toBe(3);
  });

  test('at the start after a clean stop only holds the attachment back until the volume is mended', async () => {
    const { disk, daemon, attached } = await serving();
    await writeUnflushed(daemon);
    expect(await daemon.stop()).toBe(0);
    disk.fails = failSyncs;
    expect(await lineageOf(await daemon.start())).not.toBe(attached);
    await daemon.stop();
    expect(daemon.log).toContain('no writes at stake');
    disk.fails = () => false;
    expect(await lineageOf(await daemon.start())).toBe(attached);
  });

  test('of a read-only volume changes nothing', async () => {
    const { disk, daemon, attached } = await serving({ read_only: true });
    await daemon.kill();
    disk.fails = failSyncs;
    expect(await lineageOf(await daemon.start())).toBe(attached);
    expect((await liveStatus(daemon)).alarms).toEqual([]);
    expect(await daemon.stop()).toBe(0);
  });
});

test.for([
  ['SIGKILL', 'ends', 2],
  ['SIGTERM', 'keeps', 1],
])('a volume that is unplugged after a %s %s the old attachment', async ([signal, , lineages]) => {
  const daemon = await formatted({
    config: { cache: { mode: 'pass-through' } },
    volumes: { data: 64 * MIB, other: MIB },
  });
  const attached = await lineageOf(await daemon.start());
  await writeUnflushed(daemon);
  await daemon.stop(signal);
  renameSync(daemon.volumePath(), daemon.path('away.img'));
  await (await daemon.start()).stop();
  renameSync(daemon.path('away.img'), daemon.volumePath());
  expect(new Set([attached, await lineageOf(await daemon.start())]).size).toBe(lineages);
});

test('an acknowledged write that the SSD did not keep ends the old attachment of that volume alone', async () => {
  const daemon = await formatted({ volumes: { data: 64 * MIB, other: MIB } });
  const lineages = async () => [await lineageOf(daemon), await lineageOf(daemon, 'other')];
  await daemon.start({ env: NO_TICKS });
  const attached = await lineages();
  await writeUnflushed(daemon);
  await daemon.kill();
  await daemon.start({ env: NO_TICKS });
  expect(await lineages()).toEqual(attached);

  await writeUnflushed(daemon, 8);
  await daemon.kill();
  const ssd = daemon.path('ssd.img');
  overwrite(ssd, readFileSync(ssd).indexOf(Buffer.alloc(BLOCK, 8)), Buffer.alloc(BLOCK));
  await daemon.start();
  await verify(daemon.uri(), 7, [SOME[0]]);
  expect(await lineages()).toEqual([expect.not.stringContaining(attached[0]), attached[1]]);
});

test('intact writes to a volume that is unplugged, or replaced by a smaller one, are not lost', async () => {
  const daemon = await withDirtyData();
  await daemon.stop();
  const [path, away] = [daemon.volumePath(), daemon.path('away.img')];
  renameSync(path, away);
  const lost = await daemon.attempt('lost', '--json');
  expect(JSON.parse(lost.stdout)).toEqual([]);
  expect(lost.stderr).toMatch(/"data" is not available.*16 KiB of writes/);
  await refused(daemon, ['discard', 'data'], /not available.*gone for good.*discard data --all/s);
  await refused(daemon, ['discard', 'data', '--force'], /not available.*discard data --all/s);
  await refused(daemon, ['discard', 'data', '--all'], /would give up 16 KiB/);

  writeFileSync(path, '');
  truncateSync(path, 4 * MIB);
  await refused(daemon, ['discard', 'data', '--force'], /smaller.*discard data --all/s);
  renameSync(away, path);
  await daemon.run('drain');
  expect(bytesAt(path)).toEqual([7, 7, 7, 7]);
});

test('bad sectors in sampled blocks leave a volume to be served, accepted and drained', async () => {
  const { disk, volume } = await faultyDisk();
  const daemon = await withDirtyData({ config: { volume } });
  await daemon.stop();
  disk.fails = (name) => name === 'read';
  await refused(daemon, ['serve'], /"data" is not available/);

  disk.fails = (name, offset) => name === 'read' && [0, MIB].includes(offset);
  await daemon.start();
  await verify(daemon.uri(), 7);
  await daemon.stop();
  expect(daemon.log).toMatch(/"offset_bytes":0,.*cannot be read/);

  await disk.memory.write(64 * KIB, Buffer.alloc(BLOCK, 1));
  await refused(daemon, ['drain'], /block at byte 65536 is not what/);
  await daemon.run('accept', 'data');
  // A bad sector that reads again is no sign of another disk.
  await disk.memory.write(MIB, Buffer.alloc(BLOCK, 2));
  disk.fails = (name, offset) => name === 'read' && offset === 0;
  await daemon.run('drain');
  const block = Buffer.alloc(BLOCK);
  await disk.memory.read(SOME[0], block);
  expect(block).toEqual(Buffer.alloc(BLOCK, 7));
});

test.for(['missing', 'blank'])('a start with the SSD %s leaves a torn write to be rolled back later', async (state) => {
  const daemon = await (await formatted()).start({ env: NO_TICKS });
  const [ssd, away] = [daemon.path('ssd.img'), daemon.path('away.img')];
  const client = await connectNbdDevice(daemon.uri());
  await client.write(SOME[0], Buffer.alloc(BLOCK, 0x11));
  await client.flush();
  const rewrite = Buffer.alloc(512, 0x22);
  await client.write(SOME[0] + 512, rewrite);
  await daemon.kill();
  await client.close();
  overwrite(ssd, readFileSync(ssd).indexOf(rewrite) - 512, Buffer.alloc(BLOCK));

  renameSync(ssd, away);
  if (state === 'blank') {
    writeFileSync(ssd, Buffer.alloc(16 * MIB));
    await refused(daemon, ['serve'], /no Thermocline header/);
  } else await (await daemon.start()).stop();
  renameSync(away, ssd);
  await daemon.start();
  await verify(daemon.uri(), 0x11, [SOME[0]]);
});
