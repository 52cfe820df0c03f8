import { renameSync, truncateSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { formatted, nbdkit, refused, withDirtyData, write } from '../../daemon/scenario.js';
import { MOUNT_NEEDS, mountImage } from '../../support/mount.js';
import { eventually, runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';

const alarmsOf = async (daemon) => (await daemon.status()).alarms.map(({ kind, message }) => `${kind}: ${message}`);
const warningsOf = async (daemon) => (await daemon.status()).warnings.map(({ message }) => message);
const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));

async function findings(daemon, wanted) {
  const all = JSON.parse((await daemon.attempt('doctor', '--json')).stdout);
  return all.filter(({ level }) => level === wanted).map(({ message }) => message);
}

async function withFilesystem(context) {
  needs(context, ...MOUNT_NEEDS, 'qemu-io');
  const daemon = await formatted();
  await runTool('mkfs.ext4', ['-q', daemon.volumePath()]);
  return daemon.start();
}

test('an attachment is shown, and is an alarm while its I/O reaches no daemon', async (context) => {
  const daemon = await withFilesystem(context);
  const folder = daemon.path('mnt');
  onTestFinished(async () => void (await daemon.attempt('detach', 'data')));
  const device = (await daemon.run('attach', 'data', '--mount', folder)).trim();
  expect(await daemon.status()).toMatchObject({
    alarms: [],
    warnings: [],
    volumes: [{ attached_device: device, mount_points: [folder], survives_restart: true }],
  });
  expect(await findings(daemon, 'ok')).toContain(`Volume "data" is attached as ${device} and mounted on ${folder}.`);

  await daemon.stop();
  expect(daemon.log).toMatch(/still attached; its I.O waits/);
  const text = await daemon.run('status');
  expect(text).toMatch(/^Stopped .*\. NEEDS ATTENTION.*ALARM not_served: .*no daemon serves it/s);
  expect(text).toMatch(new RegExp(`^data .* ${device} +${folder} `, 'm'));
  expect(await findings(daemon, 'problem')).toEqual(matching(/no daemon serves it/));

  await daemon.start();
  expect(await alarmsOf(daemon)).toEqual([]);
  await daemon.run('detach', 'data');
  expect(await daemon.status()).toMatchObject({ alarms: [], volumes: [{ attached_device: null, mount_points: [] }] });
});

test('a volume that is mounted bare while dirty is an alarm, and still after the unmount', async (context) => {
  const daemon = await withFilesystem(context);
  await write(daemon.uri(), 7, [60 * MIB]);
  await daemon.stop();
  expect(daemon.log).not.toContain('lacks');
  expect(await alarmsOf(daemon)).toEqual([]);
  const { release } = await mountImage(daemon.volumePath(), daemon.path('bare'));
  expect(await alarmsOf(daemon)).toContainEqual(expect.stringMatching(/^start_refused: .*is mounted on/));
  expect((await findings(daemon, 'problem')).filter((message) => message.includes('is mounted on'))).toHaveLength(1);
  await release();
  expect(await alarmsOf(daemon)).toEqual(matching(/^start_refused: .*has been changed/));
});

test('status foretells each refusal of a start, in its words', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await withDirtyData();
  await daemon.stop();
  const data = { name: 'data', path: 'data.img' };
  const foretold = async (volume, pattern) => {
    daemon.configure({ volume });
    const { alarms } = await daemon.status();
    expect(alarms).toMatchObject([{ message: expect.stringMatching(pattern) }]);
    await refused(daemon, ['serve'], alarms[0].message);
  };
  await foretold([{ ...data, read_only: true }], /is set to read_only/);
  await foretold([data, { name: 'new', path: 'typo.img' }], /"new" is not available/);
  await foretold([{ ...data, path: 'typo.img' }], /"data" is not available/);
  truncateSync(daemon.volumePath(), 32 * MIB);
  await foretold([data], /32 MiB smaller than it was/);
  expect(await findings(daemon, 'problem')).toEqual(matching(/32 MiB smaller/));
});

test('a clean volume that shrinks is an alarm under the daemon, and a warning after it', async () => {
  const daemon = await (await formatted()).start();
  truncateSync(daemon.volumePath(), 32 * MIB);
  await eventually('the alarm', () => daemon.log.includes('file_lost'));
  expect(await alarmsOf(daemon)).toEqual(matching(/^file_lost: .*was cut short/));
  await daemon.stop();
  expect(await daemon.status()).toMatchObject({
    alarms: [],
    warnings: [{ message: expect.stringContaining('smaller') }],
  });
});

test('changes to the file that are not in force are warnings', async () => {
  const daemon = await formatted();
  daemon.configure({ cache: { size: '32MiB' } });
  expect(await daemon.run('status')).toMatch(
    /^Stopped \(version [\d.]+\)\. No alarms, but.*WARNING: The change to cache.size has no effect/s,
  );
  expect(await findings(daemon, 'warning')).toContainEqual(expect.stringContaining('cache.size has no effect'));
  daemon.configure({ cache: { size: '16MiB' } });
  await daemon.start();
  expect(await warningsOf(daemon)).toEqual([]);
  daemon.configure({ cache: { block_size: '8KiB', mode: 'write-through', policy: 'arc' } });
  expect(await warningsOf(daemon)).toEqual(
    matching(/cache.block_size has no effect/, /the cache.mode /, /the cache.policy /),
  );
});

test('a stop warns of dirty data that a failing volume has not taken', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await withDirtyData({ volumes: { data: 64 * MIB, logs: MIB } });
  await daemon.stop();
  renameSync(daemon.volumePath(), daemon.path('elsewhere'));
  await daemon.start();
  await daemon.stop();
  expect(daemon.log).toMatch(/"warn".*"volume":"data".*is failing and lacks 16 KiB/);
});

test('so it does when the volume refuses writes', async (context) => {
  needs(context, 'qemu-io', 'nbdkit');
  const daemon = await formatted();
  const path = await nbdkit(daemon.volumePath(), ['error'], 'error-pwrite=EIO', 'error-pwrite-rate=1');
  daemon.configure({ volume: [{ name: 'data', path }] });
  await daemon.start();
  await write(daemon.uri(), 7);
  expect((await daemon.attempt('drain')).code).toBe(1);
  await daemon.stop();
  expect(daemon.log).toMatch(/"warn".*is failing and lacks 16 KiB/);
});
