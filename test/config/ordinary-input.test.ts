import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { totalmem } from 'node:os';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { firstConfigText } from '../../src/config/first-config.js';
import { loadConfig, parseConfig } from '../../src/config/load.js';
import { TestDaemon, thermocline } from '../support/daemon.js';
import { LOOP_NEEDS, loopDevice, sparseFile } from '../support/devices.js';
import { MOUNT_NEEDS } from '../support/mount.js';
import { runTool } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';

const FILE = '/etc/t/t.toml';
const read = (rest, cache = 'ssd.img', volume = 'hdd.img') =>
  parseConfig(`[[volume]]\nname = "data"\npath = '${volume}'\n[cache]\npath = "${cache}"\n${rest}`, FILE);

test('times and levels may be written as elsewhere', () => {
  expect(read('max_dirty_age = "10 minutes"').cache.settings.maxDirtyAgeMs).toBe(600_000);
  expect(read('max_dirty_age = "1h30m"').cache.settings.maxDirtyAgeMs).toBe(5_400_000);
  expect(read('[log]\nlevel = "WARNING"').log.level).toBe('warn');
  expect(() => read('[log]\nlevel = "constructor"')).toThrow('Write one of');
});

test('a percentage is of the device or of the memory, and a file has none', async (context) => {
  needs(context, ...LOOP_NEEDS);
  const device = await loopDevice(sparseFile(100 * MIB));
  const daemon = new TestDaemon({ config: { cache: { path: device, size: '80%' } } });
  expect(loadConfig(daemon.configPath).cache.sizeBytes).toBe(80 * MIB);
  expect(await daemon.run('init')).toMatch(/^Formatted \S+ (79\.\d|80) MiB/);
  expect(read('size = "80%"', '/dev/disk/by-id/dead-ssd').cache.sizeBytes).toBeUndefined();
  expect(() => read('size = "80%"')).toThrow(/not a block device.*\n.*"10GiB"/);
  expect(() => read('size = "101%"', device)).toThrow('cache.size = "101%" is not valid');
  const limitBytes = Math.min(totalmem(), process.constrainedMemory() || totalmem());
  expect(read('[memory]\nsize = "25%"').memory.sizeBytes / limitBytes).toBeCloseTo(0.25, 2);
});

test('a RAM size that means bytes is warned of, by commands and in the log', async () => {
  for (const size of ['0', '"512MiB"', '"64KiB"', '268435456'])
    expect(read(`[memory]\nsize = ${size}`).warnings).toEqual([]);
  const daemon = new TestDaemon({ config: { memory: { size: 512 } } });
  expect((await daemon.attempt('init')).stderr).toMatch(/^warning: memory.size .* means 512 bytes.*"512MiB"/);
  await (await daemon.start()).stop();
  expect(JSON.parse(daemon.log.split('\n')[0])).toMatchObject({
    level: 'warn',
    msg: expect.stringContaining('512 bytes'),
  });
});

test('a tag names the disk, never the attached device that shows the same filesystem', async (context) => {
  needs(context, ...MOUNT_NEEDS, 'blkid');
  const [uuid, label] = [randomUUID(), `a b/${randomUUID().slice(0, 8)}`];
  const makeDisk = async () => {
    const file = sparseFile(16 * MIB);
    await runTool('mkfs.ext4', ['-q', '-U', uuid, '-L', label, file]);
    return loopDevice(file);
  };
  const pathOf = (tag) => read('', 'ssd.img', tag).volumes[0].path;
  expect(pathOf(`UUID=${uuid}`)).toBe(`/dev/disk/by-uuid/${uuid}`);
  expect(pathOf('LABEL=a b/c')).toBe('/dev/disk/by-label/a\\x20b\\x2fc');

  const disk = await makeDisk();
  const daemon = new TestDaemon({ config: { volume: [{ name: 'data', path: `UUID=${uuid}` }] } });
  await daemon.run('init');
  await daemon.start();
  onTestFinished(async () => void (await daemon.attempt('detach', 'data')));
  await daemon.run('attach', 'data');
  const tags = [`UUID=${uuid}`, `UUID="${uuid}"`, `LABEL=${label}`, `LABEL=${label.replace(' ', '\\040')}`];
  expect(tags.map(pathOf)).toEqual(tags.map(() => disk));

  const copy = await makeDisk();
  const { volumes, warnings } = loadConfig(daemon.configPath);
  // udev, where it runs, chooses between them.
  if (existsSync(volumes[0].path)) expect([disk, copy]).toContain(volumes[0].path);
  else expect(warnings[0].message).toMatch(/more than one device/);
});

test('the cache is not named by the filesystem that formatting erases', () => {
  expect(() => read('', 'LABEL=ssd')).toThrow(/cache.path.*\n.*PARTUUID=/);
  expect(read('', 'PARTLABEL=no-such-ssd').cache.path).toBe('/dev/disk/by-partlabel/no-such-ssd');
});

test('--volume tells a tag from a name', () => {
  const flags = { cache: 'PARTUUID=0a', volume: ['UUID=0b', 'logs=LABEL=/0c', 'LABEL=/dev/0d'] };
  expect(parseConfig(firstConfigText(FILE, flags), FILE)).toMatchObject({
    cache: { tag: 'PARTUUID=0a' },
    volumes: [
      { name: 'data', tag: 'UUID=0b' },
      { name: 'logs', tag: 'LABEL=/0c' },
      { name: 'LABEL', path: '/dev/0d' },
    ],
  });
});

test.each([
  ['--cache /dev/nvme9n9typo', /^thermocline: --cache: there is no device at/],
  ['--cache ssd.imgg', /^thermocline: --cache-size is not set, .*\nCheck the path/],
  ['--cache-size lots', /^thermocline: --cache-size "lots" is not valid/],
  ['--cache-size 8M --mode wb', /^thermocline: --mode "wb" is not valid/],
  ['--cache-size 8M --volume typo.img', /not available at .*\nCheck --volume/],
])('init %s blames the flag, not a file that is not there', async (flags, message) => {
  const cwd = scratchFolder();
  const args = ['init', '-c', 't.toml', '--cache', 'ssd.img', '--volume', sparseFile(MIB), ...flags.split(' ')];
  const { stderr } = await thermocline(args, { cwd });
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/t\.toml|configuration|quotes/);
  expect(existsSync(`${cwd}/t.toml`)).toBe(false);
});
