import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { UserError } from '../../src/base/errors.js';
import { packagePath } from '../../src/base/files/package-path.js';
import { GIB, KIB, MIB } from '../../src/base/units.js';
import { DEFAULT_SETTINGS } from '../../src/cache/core/settings.js';
import { firstConfigText } from '../../src/config/first-config.js';
import { loadConfig, parseConfig } from '../../src/config/load.js';
import { planReload } from '../../src/daemon/serving/reload-plan.js';
import { scratchFolder } from '../support/tools.js';

const FILE = '/etc/t/t.toml';
const VOLUME = '[[volume]]\nname = "data"\npath = "hdd.img"\n';
const text = (cache = '', rest = VOLUME) => `[cache]\npath = "ssd.img"\n${cache}\n${rest}`;
const read = (cache?, rest?) => parseConfig(text(cache, rest), FILE);

test('a cache and a volume are enough, and paths start at the folder of the file', () => {
  expect(read()).toMatchObject({
    stateDir: '/etc/t/state',
    cache: { path: '/etc/t/ssd.img', sizeBytes: undefined, settings: DEFAULT_SETTINGS },
    volumes: [{ name: 'data', path: '/etc/t/hdd.img', readOnly: false }],
    nbd: { socket: '/etc/t/nbd.sock' },
  });
  expect(read().metrics).toBeUndefined();
});

test.each([
  ['"10G"', 10 * GIB],
  ['"10 GiB"', 10 * GIB],
  ['"512mb"', 512 * MIB],
  ['" 1.5g "', 1.5 * GIB],
  ['16777216', 16 * MIB],
])('size = %s', (value, bytes) => expect(read(`size = ${value}`).cache.sizeBytes).toBe(bytes));

test.each(['write-back', 'Write-Back', 'writeback', 'write_back'])('mode = "%s"', (mode) => {
  expect(read(`mode = "${mode}"`).cache.settings.mode).toBe('write-back');
});

test.each([
  ['"[::1]:9478"', { host: '::1', port: 9478 }],
  ['"db-1.example:80"', { host: 'db-1.example', port: 80 }],
  ['":9478"', { host: '127.0.0.1', port: 9478 }],
  ['9478', { host: '127.0.0.1', port: 9478 }],
])('listen = %s', (value, address) => {
  expect(read('', `${VOLUME}[metrics]\nlisten = ${value}`).metrics.listen).toEqual(address);
});

describe('a mistake names the file, the key and the remedy', () => {
  test.each([
    [text('mdoe = "write-back"'), 'cache.mdoe is not a known key', 'Did you mean "mode"?'],
    [text('Size = "1G"'), 'cache.Size is not a known key', 'Did you mean "size"?'],
    [text('state_dir = "x"'), 'cache.state_dir is not a known key', 'belongs at the top of the file'],
    [text('colour = 1'), 'cache.colour is not a known key', 'path, size, block_size'],
    [text('', VOLUME.replace('volume', 'volumes')), 'volumes is not a known key', 'Did you mean "volume"?'],
    [text('mode = "write-bak"'), 'cache.mode = "write-bak" is not valid', 'Did you mean "write-back"?'],
    [text('policy = "constructor"'), 'cache.policy = "constructor"', '"lru"'],
    [text('size = 100'), 'cache.size = 100', 'with its unit'],
    [text('size = "1,5G"'), 'cache.size = "1,5G"', '"512MiB"'],
    [text('size = 10G'), 'line 3', 'quotes'],
    [text('size = “10G”'), 'line 3', 'straight quotes'],
    [text('size\u00a0= "10G"'), 'line 3', 'no-break'],
    [text('path = "again"'), 'line 3', 'each key once'],
    [text('block_size = "12KiB"'), 'cache.block_size', '"16KiB"'],
    [text('write_limit = 0'), 'cache.write_limit = 0', 'drive writes a day'],
    [text('write_limit = "1TB"'), 'cache.write_limit', 'drive writes a day'],
    [text('dirty_limit = 0.5'), 'cache.dirty_limit = 0.5', 'percentage'],
    [text('dirty_limit = "100%"'), 'cache.dirty_limit', '"90%"'],
    [text('max_dirty_age = 30'), 'cache.max_dirty_age', '"30s"'],
    [text('', ''), 'volume is missing', '[[volume]]'],
    [VOLUME, 'cache is missing', 'one [cache] section, with the keys path'],
    [`[cache]\n${VOLUME}`, 'cache.path is missing', 'path in quotes'],
    [`[cache]\npath = "nbd://host/ssd"\n${VOLUME}`, 'cache.path', 'local path'],
    [text('', '[volume]\nname = "a"\npath = "b"'), 'volume is not valid', 'double brackets'],
    [text('', VOLUME + VOLUME.replace('hdd', 'other')), 'volume[2].name = "data"', 'same name'],
    [text('', VOLUME + VOLUME.replace('data', 'logs')), 'volume[2].path', 'same path'],
    [text('', VOLUME.replace('data', '../a')), 'volume[1].name', 'letters'],
    [text('', VOLUME.replace('hdd.img', 'rbd://pool/image')), 'volume[1].path', 'NBD URI'],
    [text('', `${VOLUME}read_only = "yes"`), 'volume[1].read_only', 'true or false'],
    [text('', `${VOLUME}[metrics]\nlisten = "host:70000"`), 'metrics.listen', '127.0.0.1:9478'],
    [text('', `${VOLUME}[nbd]\nsocket = "/${'é'.repeat(54)}"`), 'nbd.socket', '107 bytes'],
  ])('%#: $1', (toml, problem, remedy) => {
    expect(() => parseConfig(toml, FILE)).toThrow(
      expect.objectContaining({
        name: 'UserError',
        problem: expect.stringMatching(new RegExp(`^${FILE}.*${problem.replace(/[[\]]/g, '\\$&')}`)),
        remedy: expect.stringContaining(remedy),
      }),
    );
  });
});

test.each(['password = hunter2', 'pass = hunter2', 'PWD = hunter2', 'size = "mysql://me:hunter2@db"'])(
  'a message never repeats %s',
  (line) => {
    expect(() => read(line)).toThrow(expect.objectContaining({ message: expect.not.stringContaining('hunter2') }));
  },
);

test.each([
  ['nbd://me:hunter@2@host:1/a@b', 'nbd://host:1/a@b'],
  ['nbd+unix:///a?socket=/run/a@b', 'nbd+unix:///a?socket=/run/a@b'],
])('the volume %s is kept without a login', (uri, path) => {
  expect(read('', VOLUME.replace('hdd.img', uri)).volumes[0].path).toBe(path);
});

describe('the file as editors save it', () => {
  const source = `# café\n${text('size = "1G"').replace('hdd.img', 'données.img')}`;
  const save = (bytes) => {
    const file = join(scratchFolder(), 't.toml');
    writeFileSync(file, bytes);
    return file;
  };

  test.each([
    ['a byte-order mark', `\uFEFF${source}`],
    ['CRLF', source.replaceAll('\n', '\r\n')],
    ['CR', source.replaceAll('\n', '\r')],
    ['UTF-16', Buffer.from(`\uFEFF${source}`, 'utf16le')],
    ['UTF-16 with no mark', Buffer.from(source, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\uFEFF${source}`, 'utf16le').swap16()],
  ])('%s', (_, bytes) => {
    const file = save(bytes);
    expect(loadConfig(file)).toEqual(parseConfig(source, file));
  });

  test('a legacy code page is not guessed', () => {
    expect(() => loadConfig(save(Buffer.from(source, 'latin1')))).toThrow(/line 1.*\n.*UTF-8/);
  });

  test('a disk image or a folder given by mistake is refused', () => {
    expect(() => loadConfig(save(Buffer.alloc(2 * MIB)))).toThrow(/over 1 MiB/);
    expect(() => loadConfig(scratchFolder())).toThrow(UserError);
    expect(() => loadConfig('/no/such.toml')).toThrow(/no configuration file at \/no\/such.toml/);
  });
});

test.each(readdirSync(packagePath('config')))('the example %s loads', (name) => {
  expect(loadConfig(packagePath(`config/${name}`)).volumes[0].name).toBe('data');
});

test('the write-back example means what it says', () => {
  expect(loadConfig(packagePath('config/write-back.toml')).cache).toMatchObject({
    sizeBytes: 200 * GIB,
    blockBytes: 8 * KIB,
    settings: { mode: 'write-back', dirtyLimit: 0.4, maxDirtyAgeMs: 600_000, pinLimit: 0.25, readAhead: true },
  });
});

test('a first configuration keeps odd paths as text', () => {
  const odd = '/disks/a "b"\n[x]=\\c';
  const flags = { cache: odd, cacheSize: '1G', volume: ['/a=b', `logs=${odd}2`, 'nbd+unix:///x?socket=/s'] };
  expect(parseConfig(firstConfigText(FILE, flags), FILE)).toMatchObject({
    stateDir: '/var/lib/thermocline',
    cache: { path: odd, sizeBytes: GIB },
    volumes: [
      { name: 'data', path: '/a=b' },
      { name: 'logs', path: `${odd}2` },
      { name: 'data3', path: 'nbd+unix:///x?socket=/s' },
    ],
  });
});

test('a reload takes the live keys, and holds back the others', () => {
  const { config, report } = planReload(read(), read('mode = "write-back"\nsize = "1G"', VOLUME.replace('hdd', 'new')));
  expect(report).toEqual({ applied: ['cache.size', 'cache.mode'], needs_restart: ['volume'] });
  expect(config).toEqual(read('mode = "write-back"\nsize = "1G"'));
  expect(planReload(read(), read('adaptive_shares = true'))).toEqual({
    config: read(),
    report: { applied: [], needs_restart: ['cache.adaptive_shares'] },
  });
});
