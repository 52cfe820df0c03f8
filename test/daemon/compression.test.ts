import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { recordTrace } from '../../src/daemon/recording/record.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { needsCodec } from '../support/codec.js';
import { environment, thermocline } from '../support/daemon.js';
import { rowBytes } from '../support/pages.js';
import { eventually } from '../support/run.js';
import { formatted, liveStatus } from './scenario.js';

beforeEach(needsCodec);

const ROWS = rowBytes(256 * KIB);

async function withClient(daemon, use) {
  const client = await connectNbdDevice(daemon.uri());
  await use(client).finally(() => client.close());
}

test('the ratio shows, a reload turns compression off, and a drain needs no addon', async () => {
  const daemon = await (await formatted()).start();
  await withClient(daemon, (client) => client.write(MIB, ROWS));
  const report = { compression: 'auto', cached_blocks: 64, stored_bytes: 128 * KIB, compression_ratio: 2 };
  expect(await liveStatus(daemon)).toMatchObject({ ...report, mapping_loaded: 1 });
  expect(await daemon.run('status')).toMatch(/Used +128 KiB of .*holding 256 KiB \(compressed 2×\)/);

  daemon.configure({ cache: { compression: 'off' } });
  expect(await daemon.run('reload')).toContain('cache.compression');
  await withClient(daemon, (client) => client.write(2 * MIB, ROWS));
  await daemon.kill();
  expect(await daemon.status()).toMatchObject({ stored_bytes: 384 * KIB, compression_ratio: 1.33, dirty_blocks: 128 });

  const env = { ...environment(), THERMOCLINE_NO_ADDON: '1' };
  expect(await thermocline(['drain', '-c', daemon.configPath], { env })).toMatchObject({ code: 0 });
  const volume = readFileSync(daemon.volumePath());
  expect([MIB, 2 * MIB].map((at) => volume.subarray(at, at + ROWS.length).equals(ROWS))).toEqual([true, true]);
});

test('a recording notes the ratio of its own data, and a simulation uses it unless given another', async () => {
  const daemon = await (await formatted()).start();
  const path = daemon.path('requests.trace');
  await withClient(daemon, async (client) => {
    await client.write(4 * MIB, randomBytes(256 * KIB));
    const [ending, started] = [new AbortController(), []];
    const recording = recordTrace(daemon.stateDir, path, { signal: ending.signal, onProgress: () => started.push(1) });
    await eventually('the recording', () => started.length > 0);
    await client.write(MIB, ROWS);
    await client.write(2 * MIB, Buffer.alloc(256 * KIB));
    ending.abort();
    await recording;
  });
  const status = await daemon.run('status');
  expect(status).toMatch(/Used +384 KiB of .*holding 768 KiB \(256 KiB of it zeroes, the rest compressed 1.33×\)/);
  expect(status).toMatch(/Dirty +768 KiB \(7.8% of the limit\).*\nLimit +9.6 MiB dirty, which is 60% of the 16 MiB/);
  const recorded = readFileSync(path, 'utf8');
  expect(recorded).toMatch(/\nend compression 2\n$/);

  // Twice through 3 MiB of pages, which fit in 2 MiB only when compressed.
  const reads = Array.from({ length: 768 }, (_, index) => `0 0 0 read ${(index % 384) * 64 * KIB} 8192\n`);
  writeFileSync(path, recorded.replace(/^\d.*\n/gm, '').replace(/^end/m, `${reads.join('')}end`));
  const misses = async (...flags) => {
    const sizes = ['--cache-size', '2MiB', '--memory-size', '0', '--policy', 'lru'];
    const { stdout } = await thermocline(['simulate', path, ...sizes, '--json', ...flags]);
    return JSON.parse(stdout).find(({ policy }) => policy === 'lru').read_misses;
  };
  expect([await misses(), await misses('--compression', 'off')]).toEqual([384, 768]);
});
