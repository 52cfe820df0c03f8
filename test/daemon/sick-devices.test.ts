import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { LOOP_NEEDS, sparseFile } from '../support/devices.js';
import { mountImage } from '../support/mount.js';
import { gate, startServer } from '../support/nbd.js';
import { eventually, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { metricsUrl } from './metrics/metered-daemon.js';
import { BLOCK, formatted, liveStatus, OTHERS, SOME, verify, write } from './scenario.js';

const alarmsOf = async (daemon) => (await liveStatus(daemon)).alarms.map(({ kind }) => kind);
const raised = (daemon, kind) => eventually(kind, async () => (await alarmsOf(daemon)).includes(kind));
const cleared = (daemon, kind) => eventually(`no ${kind}`, async () => !(await alarmsOf(daemon)).includes(kind));

/** A daemon whose volume does `disk.before` ahead of each request. */
async function overNetwork(config = {}) {
  const { device: disk, uri } = await startServer();
  const volume = [{ name: 'data', path: uri }];
  const daemon = await formatted({ config: { ...config, cache: { mode: 'pass-through' }, volume } });
  return { disk, daemon: await daemon.start() };
}

test('a volume that slows down raises an alarm, which the metrics show and /health bears', async () => {
  const { disk, daemon } = await overNetwork({ metrics: { listen: '127.0.0.1:0' } });
  const url = await metricsUrl(daemon);
  const client = await connectNbdDevice(daemon.uri());
  onTestFinished(() => client.close());
  let reads = 0;
  const read = () => client.read((reads++ % 2) * 32 * MIB, new Uint8Array(BLOCK));
  while (reads < 200) await read();
  disk.before = () => sleep(500);
  await eventually('the alarm', () => read().then(async () => (await alarmsOf(daemon)).includes('volume_slow')));
  const page = await (await fetch(`${url}/metrics`)).text();
  expect(page).toContain('thermocline_alarms{kind="volume_slow"} 1');
  expect(page).toMatch(/thermocline_device_speed_ratio{device="volume",volume="data"} 0\.[012]/);
  expect((await fetch(`${url}/health`)).status).toBe(200);
});

test('a volume, an SSD and a state disk that hang are named, and requests go round the SSD', async (context) => {
  needs(context, ...LOOP_NEEDS, 'mkfs.ext4', 'fsfreeze', 'qemu-io');
  const image = sparseFile(128 * MIB);
  const { folder } = await mountImage(image, join(dirname(image), 'mount'), { format: 'ext4' });
  const onSsd = await (
    await formatted({ config: { cache: { path: join(folder, 'ssd.img'), mode: 'write-through' } } })
  ).start();
  const onState = await (await formatted({ config: { state_dir: join(folder, 'state') } })).start();
  const { disk, daemon: onVolume } = await overNetwork();
  await write(onSsd.uri(), 7);

  const thaw = () => runTool('fsfreeze', ['--unfreeze', folder]).catch(() => {});
  onTestFinished(async () => void (await thaw()));
  await runTool('fsfreeze', ['--freeze', folder]);
  const answered = gate();
  disk.before = () => answered;
  const stuck = Promise.all([verify(onVolume.uri(), 0), write(onState.uri(), 8)]);
  await write(onSsd.uri(), 8, OTHERS);
  await verify(onSsd.uri(), 7, SOME);
  await verify(onSsd.uri(), 8, OTHERS);
  expect((await liveStatus(onSsd)).alarms).toMatchObject([
    { kind: 'cache_hung', message: expect.stringContaining('go round it') },
  ]);
  await Promise.all([raised(onVolume, 'volume_hung'), raised(onState, 'mapping_hung')]);

  answered.open();
  await thaw();
  await stuck;
  await Promise.all([cleared(onSsd, 'cache_hung'), cleared(onVolume, 'volume_hung'), cleared(onState, 'mapping_hung')]);
  const { cached_blocks } = await liveStatus(onSsd);
  await write(onSsd.uri(), 9, [20 * MIB]);
  expect((await liveStatus(onSsd)).cached_blocks).toBeGreaterThan(cached_blocks);
});
