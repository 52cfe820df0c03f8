import { spawn } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { raidKey } from '../../src/config/raid-key.js';
import { PRESET_PROFILES } from '../../src/devices/model/profile-presets.js';
import { TestDaemon } from '../support/daemon.js';
import { eventually } from '../support/run.js';
import { needs } from '../support/tools.js';

test('status and doctor show the stripes that a key or a profile gives, and none from a preset', async () => {
  const keys = {
    keyed: { raid: { level: 5, disks: 6, chunk: '64KiB', offset: '31.5KiB' }, profile: 'array.json' },
    profiled: { profile: 'array.json' },
    preset: { profile: 'raid5' },
    off: { raid: 'none', profile: 'array.json' },
  };
  const daemon = new TestDaemon({ volumes: Object.fromEntries(Object.keys(keys).map((name) => [name, 8 * MIB])) });
  writeFileSync(daemon.path('array.json'), JSON.stringify(PRESET_PROFILES.get('raid6')));
  daemon.configure({
    volume: Object.entries(keys).map(([name, own]) => ({ name, path: daemon.volumePath(name), ...own })),
  });
  await daemon.run('init');
  await daemon.start();
  expect(Object.fromEntries((await daemon.status()).volumes.map(({ name, stripes }) => [name, stripes]))).toEqual({
    keyed: { source: 'config', chunk_bytes: 64 * KIB, data_disks: 5, parity_disks: 1, offset_bytes: 63 * 512 },
    profiled: { source: 'profile', chunk_bytes: 512 * KIB, data_disks: 4, parity_disks: 2, offset_bytes: 0 },
    preset: null,
    off: null,
  });
  expect(await daemon.run('status')).toContain('profiled has stripes of 2 MiB (4 chunks of 512 KiB, and 2 of parity)');
  expect((await daemon.attempt('doctor')).stdout).toMatch(/stripes of 320 KiB[\s\S]*straddle its stripes/);
});

test("an NBD server's preferred block size is a boundary", async (context) => {
  needs(context, 'nbdkit');
  const daemon = new TestDaemon();
  const [socket, ready] = ['server.sock', 'server.pid'].map((name) => daemon.path(name));
  const plugin = ['--filter=blocksize-policy', 'file', daemon.volumePath(), 'blocksize-preferred=1M'];
  const server = spawn('nbdkit', ['-f', '-P', ready, '-U', socket, ...plugin], { stdio: 'ignore' });
  onTestFinished(() => void server.kill('SIGKILL'));
  await eventually('nbdkit', () => existsSync(ready));
  daemon.configure({ volume: [{ name: 'data', path: `nbd+unix:///?socket=${socket}` }] });
  await daemon.run('init');
  await daemon.start();
  const [{ stripes }] = (await daemon.status()).volumes;
  expect(stripes).toMatchObject({ source: 'nbd', chunk_bytes: MIB, data_disks: 1, parity_disks: null });
});

test.each([
  ['raid5', 'or the array as'],
  [{ level: 1, disks: 2, chunk: '64KiB' }, 'a plain mirror'],
  [{ level: 10, disks: 5, chunk: '64KiB' }, 'pairs from 4'],
  [{ level: 5, disks: 6, chunk: 512 }, 'a multiple of 4KiB'],
  [{ level: 5, disks: 6, chunk: '64KiB', offset: 100 }, 'where on the array'],
  [{ level: 5, disks: 6, stripe: '64KiB' }, 'The only other key'],
])('volume.raid = %j is refused with its remedy', (value, remedy) => {
  expect(raidKey.safeParse(value).error.issues[0].message).toContain(remedy);
});
