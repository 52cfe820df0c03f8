import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { MIB } from '../../../src/base/units.js';
import { activityBetween } from '../../../src/cli/top/activity.js';
import { takeSample } from '../../../src/cli/top/sample.js';
import { topLines } from '../../../src/cli/top/screen.js';
import { ControlClient } from '../../../src/protocols/control/client.js';
import { startDaemon } from '../../support/daemon.js';
import { eventually, runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';

const qemuIo = (daemon, ...commands) =>
  runTool('qemu-io', ['-f', 'raw', ...commands.flatMap((command) => ['-c', command]), daemon.uri()]);

test('top shows the rates of the last interval alone, by volume, tier and table', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await startDaemon();
  const client = new ControlClient(daemon.stateDir);
  const put = ['idle', 'orders\x1b[2J\n'].map((object, index) => ({
    ...{ id: String(index), volume: 'data', object, kind: 'table' },
    ranges: [{ offset_bytes: index * 8 * MIB, length_bytes: MIB }],
  }));
  await client.call('POST', '/v1/hints', { source: 'test', put });
  await takeSample(client);
  await qemuIo(daemon, 'read 0 8k', 'read 0 8k');
  const before = await takeSample(client);
  await qemuIo(daemon, ...Array(4).fill('read 8M 8k'), 'write 8M 8k');
  const after = await takeSample(client);

  const halfSecondLater = { ...after, status: { ...after.status, uptime_ms: before.status.uptime_ms + 500 } };
  const screen = topLines(activityBetween(before, halfSecondLater)).join('\n');
  expect(screen).toMatch(/^data +8 +75\.0% +2 +8 KiB /m);
  expect(screen).toMatch(/^read from RAM +6 +[\d.]+ [µm]s/m);
  expect(screen).toMatch(/^read from SSD +0 +- +-$/m);
  expect(screen).toMatch(/^orders\?\[2J\? +table +8 +75\.0% +2 +1 MiB/m);
  expect(screen).not.toContain('idle');

  const activity = activityBetween(before, halfSecondLater);
  const alarms = [{ kind: 'cache_failed', message: 'The cache device failed. Nothing new is cached until a restart.' }];
  const volumes = activity.volumes.map((volume) => ({ ...volume, name: 'a_volume_with_a_very_long_name_indeed' }));
  for (const columns of [40, 60, 80]) {
    const lines = topLines({ ...activity, volumes, status: { ...activity.status, alarms } }, columns);
    expect(lines.filter((line) => line.length > columns)).toEqual([]);
    expect(lines.join('\n')).toMatch(/until\sa\srestart\..*_indeed .*75\.0%.*^orders.* 75\.0%/ms);
  }
});

test('in a pipe, top prints once; without a daemon it says so', async () => {
  const daemon = await startDaemon();
  expect(await daemon.run('top', '--interval', '100ms')).toMatch(/^Thermocline: write-back/);
  expect((await daemon.attempt('top', '--interval', '0')).stderr).toContain('100ms to 1h');
  await daemon.stop();
  expect((await daemon.attempt('top')).stderr).toContain('No daemon is running');
});

test('on a terminal, top outlasts a restart of the daemon, and q gives the screen back', async (context) => {
  needs(context, 'tmux');
  const daemon = await startDaemon();
  const tmux = (...args) => runTool('tmux', ['-S', daemon.path('tmux'), '-f', '/dev/null', ...args]);
  const top = [process.execPath, packagePath('dist/cli.js'), 'top', '-c', daemon.configPath, '--interval', '100ms'];
  await tmux('new-session', '-d', 'sh', '-c', 'echo before; "$@"; echo "exit $?"; read line', 'sh', ...top);
  onTestFinished(async () => void (await tmux('kill-server')));
  const shows = (pattern) => eventually(String(pattern), async () => pattern.test(await tmux('capture-pane', '-p')));

  await shows(/BYTES\/s\n/);
  await tmux('resize-window', '-x', '60');
  await shows(/DISK BUSY( +IO\/s)?\n/);
  await daemon.stop();
  await shows(/Waiting for it/);
  await daemon.start();
  await shows(/LATENCY/);
  await tmux('send-keys', 'q');
  await shows(/^before\nexit 0\n/);
});
