import { expect, onTestFinished, test, vi } from 'vitest';
import { sleep, systemClock } from '../../src/base/async/clock.js';
import { VirtualClock } from '../../src/base/async/virtual-clock.js';
import { DeviceTimers } from '../../src/cache/core/device-timers.js';
import { perform } from '../../src/cli/perform.js';
import { loadConfig } from '../../src/config/load.js';
import { startDaemon } from '../../src/daemon/daemon.js';
import { withStallWarnings } from '../../src/daemon/health/stall-warnings.js';
import { eventually } from '../support/run.js';
import { BLOCK, bytesAt, formatted, SOME } from './scenario.js';

/** While `hung` names an operation, data.img holds such requests back. */
const disk = vi.hoisted(() => ({ hung: undefined, held: [] }));

vi.mock('../../src/devices/local/open-device.js', async (original) => {
  const real = await original();
  const openDevice = async (path, options) => {
    const device = await real.openDevice(path, options);
    for (const name of path.endsWith('data.img') ? ['read', 'write', 'flush'] : []) {
      const send = device[name].bind(device);
      device[name] = async (...args) => {
        if (disk.hung === name) await new Promise((resolve) => disk.held.push(resolve));
        return send(...args);
      };
    }
    return device;
  };
  return { ...real, openDevice };
});

/** Stops the system clock, and holds its timers of ten seconds or more. Returns a function that moves it on. */
function stopTime() {
  const { after } = systemClock;
  const timers = new Set();
  let nowMs = Math.ceil(systemClock.nowMs());
  vi.spyOn(systemClock, 'nowMs').mockImplementation(() => nowMs);
  vi.spyOn(systemClock, 'after').mockImplementation((delayMs, callback) => {
    if (delayMs < 10_000) return after(delayMs, callback);
    timers.add(callback);
    return () => timers.delete(callback);
  });
  onTestFinished(() => void vi.restoreAllMocks());
  return (durationMs) => {
    nowMs += durationMs;
    for (const callback of [...timers]) if (timers.delete(callback)) callback();
  };
}

test.for([
  ['running', 'write'],
  ['running', 'flush'],
  ['stopped', 'read'],
  ['stopped', 'write'],
  ['stopped', 'flush'],
])('with the daemon %s, drain names a volume that hangs in a %s, and ends once it answers', async ([state, name]) => {
  const files = await formatted({
    config: { log: { level: 'error' } },
    volumes: { wal: SOME[3], data: 2 * SOME[3] },
  });
  const config = loadConfig(files.configPath);
  const pass = stopTime();
  const daemon = await startDaemon(config);
  const answer = () => {
    disk.hung = undefined;
    for (const resolve of disk.held.splice(0)) resolve();
  };
  onTestFinished(() => {
    answer();
    return daemon.stop();
  });
  for (const offset of SOME) await daemon.engine.volume(1).write(offset, Buffer.alloc(BLOCK, 7));
  if (state === 'stopped') await daemon.stop();
  let printed = '';
  vi.spyOn(process.stderr, 'write').mockImplementation((text) => {
    printed += text;
    return true;
  });

  disk.hung = name;
  const drained = perform(config, 'drain', { volume: 'data' });
  await eventually('the hang', () => disk.held.length > 0);
  pass(25_000);
  await eventually('the warning', () => printed.includes('Volume "data" has left a request unanswered for 25 s.'));
  answer();
  expect(await drained).toEqual({ drained_bytes: SOME.length * BLOCK, dirty_bytes: 0 });
  expect(bytesAt(files.volumePath())).toEqual([7, 7, 7, 7]);
});

/** The warnings for a piece of work, on a virtual clock. */
async function warningsOf(work) {
  const clock = new VirtualClock();
  const timers = new DeviceTimers(clock);
  const warnings = [];
  const listener = { progress: () => {}, stalled: (warning) => warnings.push(warning.split('. ')[0]) };
  const wait = (durationMs) => sleep(clock, durationMs);
  await clock.run(withStallWarnings(clock, timers, listener, (progress) => work({ timers, progress, wait })));
  await clock.run(wait(600_000));
  return warnings;
}

test('one request that hangs is noticed among others that are answered', async () => {
  const warnings = await warningsOf(async ({ timers, progress, wait }) => {
    void timers.volume('data').track(wait(25_000));
    timers
      .volume('wal')
      .track(Promise.reject(new Error('an answer too')))
      .catch(() => {});
    for (let batch = 0; batch < 30; batch++) {
      await Promise.all(['data', 'wal'].map((volume) => timers.volume(volume).track(wait(9000))));
      progress(batch, 30);
    }
  });
  expect(warnings).toEqual([10, 20].map((seconds) => `Volume "data" has left a request unanswered for ${seconds} s`));
});

test('a standstill is not blamed on a volume that owes nothing', async () => {
  expect(await warningsOf(({ wait }) => wait(65_000))).toEqual(['No progress for 1 min, and no volume hangs']);
});
