import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { silentLog } from '../../src/base/log.js';
import { loadConfig } from '../../src/config/load.js';
import { openCache } from '../../src/daemon/setup/open-cache.js';
import { stoppedStatus } from '../../src/daemon/status/stopped-status.js';
import { eventually } from '../support/run.js';
import { needs } from '../support/tools.js';
import { bytesAt, formatted, liveStatus, write } from './scenario.js';

const MINUTE_MS = 60_000;

test('dirty data keeps its age through a kill and a reopening, and is written back when that is due', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await (await formatted()).start();
  await write(daemon.uri(), 7);
  await eventually('the age to be saved', async () => (await liveStatus(daemon)).oldest_dirty_age_ms > 1500);
  await sleep(500);
  await daemon.kill();

  const config = loadConfig(daemon.configPath);
  const { now } = Date;
  onTestFinished(() => void vi.restoreAllMocks());
  async function openAfter(minutes) {
    vi.spyOn(Date, 'now').mockImplementation(() => now() + minutes * MINUTE_MS);
    expect((await stoppedStatus(config)).oldest_dirty_age_ms).toBeGreaterThan(minutes * MINUTE_MS);
    const cache = await openCache(config, { log: silentLog });
    onTestFinished(() => cache.close());
    await cache.start();
    return cache;
  }
  const early = await openAfter(10);
  expect(early.engine.status().volumes[0].oldestDirtyAgeMs).toBeGreaterThan(10 * MINUTE_MS);
  await early.close();
  expect(bytesAt(daemon.volumePath())).toEqual([0, 0, 0, 0]);
  await openAfter(29);
  await eventually('the write-back', () => bytesAt(daemon.volumePath()).every((byte) => byte === 7), 30_000);
});
