import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { GIB, MIB } from '../../src/base/units.js';
import { geometryFor } from '../../src/config/geometry.js';
import { loadConfig } from '../../src/config/load.js';
import { checkMemory, planMemory } from '../../src/config/memory-plan.js';
import { TestDaemon, thermocline } from '../support/daemon.js';
import { sparseFile } from '../support/devices.js';
import { eventually, releaseAfterTest, runTool } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';
import {
  bytesAt,
  formatted,
  liveStatus,
  OTHERS,
  overwrite,
  refused,
  verify,
  withDirtyData,
  write,
} from './scenario.js';

test('dirty data outlives a stop, shows in status, and a drain leaves a plain disk', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await withDirtyData();
  await verify(daemon.uri(), 7);
  const running = await daemon.status();
  expect(running).toMatchObject({ state: 'serving', pid: daemon.pid, dirty_blocks: 4, read_hits: 4, read_misses: 3 });
  expect(running).toMatchObject({ alarms: [], volumes: [{ name: 'data', cached_blocks: 7, size_bytes: 64 * MIB }] });
  // The blocks that were read hold zeroes. Each commit may also write a sector of the journal's ring.
  expect(running.stored_bytes).toBe(4 * 4096);
  expect(running.ssd_written_bytes).toBeGreaterThanOrEqual(4 * 4096);
  expect(running.ssd_written_bytes).toBeLessThanOrEqual(8 * 4096);
  expect(await daemon.run('status')).toMatch(/^Serving.*No alarms.*Dirty +16 KiB.*57.1% hits of 7/s);
  for (const path of [daemon.socket, join(daemon.stateDir, 'control.sock')]) expect(statSync(path).mode & 0o77).toBe(0);

  expect(await daemon.stop()).toBe(0);
  expect(existsSync(daemon.socket)).toBe(false);
  const lines = daemon.log
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines).toContainEqual(expect.objectContaining({ level: 'info', needed_bytes: expect.any(Number) }));
  expect(await daemon.status()).toMatchObject({ state: 'stopped', cached_blocks: 7, dirty_blocks: 4, read_hits: 0 });
  expect(bytesAt(daemon.volumePath())).toEqual([0, 0, 0, 0]);

  await refused(daemon, ['drain', 'dta'], /no volume named "dta".*Did you mean "data"/s);
  expect(await daemon.run('drain')).toContain('Wrote 16 KiB home');
  expect(bytesAt(daemon.volumePath())).toEqual([7, 7, 7, 7]);
  await daemon.start();
  expect(await liveStatus(daemon)).toMatchObject({ cached_blocks: 7, dirty_blocks: 0 });
  expect(await daemon.stop('SIGINT')).toBe(0);
});

test('a second daemon on the same state, cache or volume is refused, and the first carries on', async (context) => {
  needs(context, 'qemu-io');
  const second = await formatted();
  const first = await withDirtyData();
  await Promise.all([
    refused(first, ['serve'], /in use/),
    refused(first, ['init', '--force'], /in use/),
    (async () => {
      second.configure({ volume: [{ name: 'data', path: first.volumePath() }] });
      await refused(second, ['serve'], /data.img is in use/);
      second.configure({ cache: { path: first.path('ssd.img') }, volume: [{ name: 'data', path: 'data.img' }] });
      await refused(second, ['serve'], /ssd.img is in use/);
      await refused(second, ['init', '--force'], /ssd.img is in use/);
    })(),
  ]);
  await verify(first.uri(), 7);
});

test('init overwrites neither a filesystem nor other data without --force', async (context) => {
  needs(context, 'mkfs.ext4');
  const daemon = new TestDaemon();
  const cache = sparseFile(16 * MIB);
  daemon.configure({ cache: { path: cache } });
  overwrite(cache, 16 * MIB - 5, Buffer.from('last'));
  await refused(daemon, ['init'], /holds data.*--force/s);
  await runTool('mkfs.ext4', ['-q', cache]);
  const before = readFileSync(cache);
  await refused(daemon, ['init'], /holds data/);
  expect(readFileSync(cache).equals(before)).toBe(true);
  expect(await daemon.run('init', '--force')).toMatch(/Overwritten: .* holds data/);
});

test('init says how much dirty data it would lose, and with --force starts afresh at a new size', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await withDirtyData();
  await daemon.kill();
  daemon.configure({ cache: { size: '8MiB', block_size: '16KiB' } });
  await refused(daemon, ['init'], /dirty data.*16 KiB for "data"/);
  expect(await daemon.run('init', '--force')).toMatch(/Overwritten.*16 KiB for "data"/);
  await daemon.start();
  expect(await liveStatus(daemon)).toMatchObject({ cached_blocks: 0, block_bytes: 16_384, capacity_blocks: 504 });
  await verify(daemon.uri(), 0);
});

test('init writes a first configuration from flags, and leaves none behind when it fails', async () => {
  const cwd = scratchFolder();
  const disk = sparseFile(8 * MIB, cwd);
  const flags = ['init', '-c', 'etc/t.toml', '--cache', 'ssd/cache.img', '--volume', 'pg=disk.img'];
  expect(await thermocline(flags, { cwd })).toMatchObject({ code: 1, stderr: expect.stringContaining('--cache-size') });
  expect(existsSync(join(cwd, 'etc/t.toml'))).toBe(false);
  expect(await thermocline([...flags, '--cache-size', '16m', '--mode', 'writeback'], { cwd })).toMatchObject({
    code: 0,
  });
  expect(loadConfig(join(cwd, 'etc/t.toml'))).toMatchObject({
    cache: { path: join(cwd, 'ssd/cache.img'), sizeBytes: 16 * MIB, settings: { mode: 'write-back' } },
    volumes: [{ name: 'pg', path: disk }],
  });
  expect((await thermocline([...flags, '--force'], { cwd })).stderr).toContain('exists already');
});

test('a reload changes the mode live, and a bad file changes nothing', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await withDirtyData();
  daemon.configure({ cache: { mode: 'write-through' }, memory: { size: '4MiB' } });
  expect(await daemon.run('reload')).toBe('Applied: cache.mode, memory.\nEmptied the RAM tier to change it.\n');
  await write(daemon.uri(), 8, OTHERS);
  expect(bytesAt(daemon.volumePath(), OTHERS)).toEqual([8, 8, 8]);

  const good = readFileSync(daemon.configPath, 'utf8');
  writeFileSync(daemon.configPath, good.replace('write-through', 'write-sideways'));
  process.kill(daemon.pid, 'SIGHUP');
  await eventually('the complaint', () => /write-sideways.*running configuration stays/.test(daemon.log));
  writeFileSync(daemon.configPath, good);
  expect((await liveStatus(daemon)).mode).toBe('write-through');
  writeFileSync(daemon.configPath, good.replace('write-through', 'pass-through'));
  process.kill(daemon.pid, 'SIGHUP');
  await eventually('the new mode', async () => (await liveStatus(daemon)).mode === 'pass-through');
  await verify(daemon.uri(), 7);
});

test('status says so when the addon is not in use', async () => {
  const daemon = await (await formatted()).start({ env: { THERMOCLINE_NO_ADDON: '1' } });
  expect(await daemon.run('status')).toContain('worker threads');
  expect(await daemon.stop()).toBe(0);
});

test('a log that cannot be written stops nothing', async (context) => {
  needs(context, 'qemu-io', '/dev/full');
  const daemon = await formatted();
  const full = openSync('/dev/full', 'w');
  const command = [packagePath('dist/cli.js'), 'serve', '-c', daemon.configPath];
  const child = spawn(process.execPath, command, { stdio: ['ignore', full, 'ignore'] });
  const exited = once(child, 'exit');
  closeSync(full);
  releaseAfterTest(() => child.kill('SIGKILL'));
  await eventually('the socket', () => existsSync(daemon.socket) || child.exitCode !== null);
  await write(daemon.uri(), 7);
  child.kill();
  expect(await exited).toEqual([0, null]);
});

test('a daemon that would not fit in memory refuses, and the default RAM tier follows the limit', async () => {
  const daemon = await formatted({ config: { memory: { size: '500TiB' } } });
  await refused(daemon, ['serve'], /needs 5\d\d(\.\d)? TiB of memory.*memory.size/s);
  daemon.configure({ memory: undefined });
  const plan = (limitBytes) => planMemory(loadConfig(daemon.configPath), geometryFor(200 * GIB), limitBytes);
  expect([plan(64 * GIB).ramTierBytes, plan(GIB).ramTierBytes]).toEqual([256 * MIB, 64 * MIB]);
  expect(() => checkMemory(plan(GIB))).toThrow(/cgroup allows 1 GiB/);
});
