import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { systemClock } from '../../../src/base/async/clock.js';
import { zstdCodec } from '../../../src/base/compression/zstd-codec.js';
import { silentLog } from '../../../src/base/log.js';
import { KIB, MIB } from '../../../src/base/units.js';
import { DEFAULT_SETTINGS } from '../../../src/cache/core/settings.js';
import { openEngine } from '../../../src/cache/engine.js';
import { MemoryDevice } from '../../../src/devices/memory-device.js';
import { connectNbdDevice } from '../../../src/devices/nbd/nbd-device.js';
import { MappingDatabase } from '../../../src/mapping/database.js';
import { migrateFormat1 } from '../../../src/mapping/format-1.js';
import { SqliteStore } from '../../../src/mapping/sqlite-store.js';
import { RAM_POLICIES, SSD_POLICIES } from '../../../src/policies/registry.js';
import { TestDaemon, thermocline } from '../../support/daemon.js';
import { scratchFolder } from '../../support/tools.js';

const CONFIG = `
[cache]
path = "ssd.img"
mode = "write-back"

[[volume]]
name = "data"
path = "hdd.img"
`;

/** These files are what a release stored. They are never regenerated: a new format gets a folder beside them. */
function released(name, format = 1) {
  return gunzipSync(readFileSync(new URL(`format-${format}/${name}.gz`, import.meta.url)));
}

test('a cache of format 1 opens warm, and drains its whole and partial dirty blocks', async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'state'));
  writeFileSync(join(folder, 'state/mapping.sqlite'), released('mapping.sqlite'));
  writeFileSync(join(folder, 'ssd.img'), released('ssd.img'));
  writeFileSync(join(folder, 'hdd.img'), Buffer.alloc(8 * MIB));
  writeFileSync(join(folder, 'thermocline.toml'), CONFIG);
  const run = (...args) => thermocline([...args, '-c', join(folder, 'thermocline.toml')]);

  expect(JSON.parse((await run('status', '--json')).stdout)).toMatchObject({ cached_blocks: 67, dirty_blocks: 3 });
  expect(await run('accept', 'data')).toMatchObject({ code: 0 });
  expect(await run('drain')).toMatchObject({ code: 0 });
  const expected = Buffer.alloc(8 * MIB)
    .fill(0x11, 2 * MIB, 2 * MIB + 8 * KIB)
    .fill(0x22, 3 * MIB + 512, 3 * MIB + 1024);
  expect(readFileSync(join(folder, 'hdd.img')).equals(expected)).toBe(true);
});

/* The "killed" caches were left by SIGKILL, with a checkpoint, a journal, and a tail of writes that no FLUSH covered. */

const FLUSHED = [
  [MIB, 64 * KIB, 1],
  [2 * MIB, 16 * KIB, 2],
  [3 * MIB + 512, 512, 3],
  [0, 16 * KIB, 4],
];
const UNFLUSHED = [
  [MIB, 16 * KIB, 5],
  [4 * MIB, 16 * KIB, 6],
];
const COUNTS = {
  '4KiB': { cached_blocks: 85, dirty_blocks: 29 },
  '16KiB': { cached_blocks: 22, dirty_blocks: 8 },
};

function volumeAfter(writes) {
  const bytes = Buffer.alloc(8 * MIB);
  for (const [offsetBytes, lengthBytes, version] of [[0, bytes.length, 0], ...writes]) {
    for (let at = offsetBytes; at < offsetBytes + lengthBytes; at += 512) {
      bytes.fill(`${at / 512}:${version} `, at, at + 512);
    }
  }
  return bytes;
}

function layKilled(blockSize, stateDir, ssdPath) {
  mkdirSync(stateDir, { recursive: true });
  for (const name of ['mapping.sqlite', 'mapping.sqlite-wal']) {
    writeFileSync(join(stateDir, name), released(`killed-${blockSize}/${name}`));
  }
  if (ssdPath) writeFileSync(ssdPath, released(`killed-${blockSize}/ssd.img`));
}

test.each(Object.keys(COUNTS))('a killed cache of format 1 with blocks of %s is migrated by a start', async (size) => {
  const daemon = new TestDaemon({ config: { cache: { size: '4MiB' } } });
  layKilled(size, daemon.stateDir, daemon.path('ssd.img'));
  writeFileSync(daemon.volumePath(), volumeAfter([]));
  const version = () => readFileSync(join(daemon.stateDir, 'mapping.sqlite')).readUInt32BE(60);
  expect(await daemon.status()).toMatchObject(COUNTS[size]);
  expect(version()).toBe(1);
  // The volume is a new file.
  await daemon.run('accept', 'data');
  expect(version()).toBe(3);

  await daemon.start();
  const client = await connectNbdDevice(daemon.uri());
  const content = Buffer.alloc(8 * MIB);
  await client.read(0, content);
  await client.close();
  const expected = volumeAfter([...FLUSHED, ...UNFLUSHED]);
  expect(content.equals(expected)).toBe(true);
  await daemon.kill();
  await daemon.run('drain');
  expect(readFileSync(daemon.volumePath()).equals(expected)).toBe(true);
});

function layFormat2(stateDir, folder = '.') {
  mkdirSync(stateDir, { recursive: true });
  for (const name of ['mapping.sqlite', 'mapping.sqlite-wal', 'mapping.sqlite-recent']) {
    writeFileSync(join(stateDir, name), released(`${folder}/${name}`, 2));
  }
}

test('a killed cache of format 2 opens warm, with its packs, its zeroes and its last batches', async () => {
  const daemon = new TestDaemon({ config: { cache: { size: '4MiB' } } });
  layFormat2(daemon.stateDir);
  writeFileSync(daemon.path('ssd.img'), released('ssd.img', 2));
  writeFileSync(daemon.volumePath(), volumeAfter([]));
  await daemon.run('accept', 'data');
  await daemon.run('drain');
  expect(await daemon.status()).toMatchObject({ cached_blocks: 79, stored_bytes: 20 * 4 * KIB, dirty_blocks: 0 });
  const expected = volumeAfter([...FLUSHED, ...UNFLUSHED]).fill(0, 7 * MIB, 7 * MIB + 8 * KIB);
  expect(readFileSync(daemon.volumePath()).equals(expected)).toBe(true);
});

/** Opens the engine on a mapping, and returns what it counts and serves. */
async function recover(stateDir, ssdBytes, whenRecovered) {
  const [ssd, volume] = [new MemoryDevice(ssdBytes.length), new MemoryDevice(8 * MIB)];
  await Promise.all([ssd.write(0, ssdBytes), volume.write(0, volumeAfter([]))]);
  const store = await SqliteStore.open(join(stateDir, 'mapping.sqlite'));
  const engine = await openEngine({
    clock: systemClock,
    log: silentLog,
    geometry: store.geometry,
    cacheDevice: ssd,
    store,
    volumes: [{ id: 0, name: 'data', device: volume }],
    settings: { ...DEFAULT_SETTINGS, mode: 'pass-through' },
    memoryBytes: 0,
    createSsdPolicy: SSD_POLICIES.lru,
    createRamPolicy: RAM_POLICIES.lru,
    codec: zstdCodec(),
  });
  whenRecovered?.();
  const { cachedBlocks, dirtyBlocks } = engine.status();
  const content = Buffer.alloc(8 * MIB);
  await engine.volume(0).read(0, content);
  await engine.close();
  await store.close();
  return { counts: { cached_blocks: cachedBlocks, dirty_blocks: dirtyBlocks }, content };
}

test('a power cut at any write of the migration loses nothing', async () => {
  const folder = scratchFolder();
  layKilled('4KiB', folder);
  const path = join(folder, 'mapping.sqlite');
  const database = MappingDatabase.open(path);
  const logBefore = readFileSync(`${path}-wal`);
  migrateFormat1(database);
  const [file, log] = [readFileSync(path), readFileSync(`${path}-wal`)];
  database.close();

  const FRAME_BYTES = 24 + 4096;
  const cuts = [log];
  for (let at = 32; at < log.length; at += FRAME_BYTES) {
    const old = Buffer.concat([logBefore], log.length);
    if (old.subarray(at, at + FRAME_BYTES).equals(log.subarray(at, at + FRAME_BYTES))) continue;
    // The disk kept every write but this one.
    cuts.push(
      Buffer.from(log).fill(
        old.subarray(at + 512, at + 1024).map((byte) => ~byte),
        at + 512,
        at + 1024,
      ),
    );
  }
  expect(cuts.length).toBeGreaterThan(4);
  const expected = volumeAfter([...FLUSHED, ...UNFLUSHED]);
  for (const cut of cuts) {
    writeFileSync(path, file);
    writeFileSync(`${path}-wal`, cut);
    const { counts, content } = await recover(folder, released('killed-4KiB/ssd.img'));
    expect([counts, content.equals(expected)]).toEqual([COUNTS['4KiB'], true]);
  }
});

test('unflushed writes of format 1 that the SSD did not keep fall back to what was flushed', async () => {
  const folder = scratchFolder();
  layKilled('4KiB', folder);
  const ssd = released('killed-4KiB/ssd.img');
  for (let at = 0; at < ssd.length; at += 512) {
    if (/^\d+:[56] /.test(ssd.toString('latin1', at, at + 16))) ssd.fill(0, at, at + 512);
  }
  expect((await recover(folder, ssd)).content.equals(volumeAfter(FLUSHED))).toBe(true);
});

/* The "commits" cache was killed after thirty writes and flushes, all of which are only in mapping.sqlite-recent. */

const COMMITS = Array.from({ length: 30 }, (_, index) => [2 * MIB + index * 8 * KIB, 8 * KIB, 1]);

test('a power cut at any write of the migration from format 2 loses nothing', async () => {
  const folder = scratchFolder();
  layFormat2(folder, 'commits');
  const names = ['mapping.sqlite', 'mapping.sqlite-wal', 'mapping.sqlite-recent'];
  const ssd = released('commits/ssd.img', 2);
  let files = [];
  await recover(folder, ssd, () => (files = names.map((name) => readFileSync(join(folder, name)))));
  const [file, log, recent] = files;
  const versions = new Set();
  for (let length = 32; length <= log.length; length += 24 + 4096) {
    for (const [index, bytes] of [file, log.subarray(0, length), recent].entries()) {
      writeFileSync(join(folder, names[index]), bytes);
    }
    await (await SqliteStore.open(join(folder, names[0]))).close();
    versions.add(readFileSync(join(folder, names[0])).readUInt32BE(60));
    const { counts, content } = await recover(folder, ssd);
    expect([counts, content.equals(volumeAfter(COMMITS))]).toEqual([{ cached_blocks: 124, dirty_blocks: 60 }, true]);
  }
  expect([...versions]).toEqual([2, 3]);
});

test('damage amid the commits that format 2 left is refused, and not taken for their end', async () => {
  const folder = scratchFolder();
  layFormat2(folder, 'commits');
  const recent = released('commits/mapping.sqlite-recent', 2);
  recent[recent.findLastIndex((byte) => byte !== 0) - 1000] ^= 1;
  writeFileSync(join(folder, 'mapping.sqlite-recent'), recent);
  await expect(recover(folder, released('commits/ssd.img', 2))).rejects.toThrow(
    /had been synced, and fails its checksum/,
  );
});

test('the same commits in format 3 come back from the ring alone', async () => {
  const folder = scratchFolder();
  for (const name of ['mapping.sqlite', 'mapping.sqlite-wal']) writeFileSync(join(folder, name), released(name, 3));
  const store = await SqliteStore.open(join(folder, 'mapping.sqlite'));
  const stored = await store.summarize().finally(() => store.close());
  expect(stored.get(0).dirtyBlocks).toBeLessThan(10);
  const { counts, content } = await recover(folder, released('ssd.img', 3));
  expect([counts, content.equals(volumeAfter(COMMITS))]).toEqual([{ cached_blocks: 124, dirty_blocks: 60 }, true]);
});
