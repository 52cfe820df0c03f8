import { spawn } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { MIB } from '../../src/base/units.js';
import { thermocline } from '../support/daemon.js';
import { eventually } from '../support/run.js';
import { needs } from '../support/tools.js';
import { bytesAt, formatted, liveStatus, refused, SOME, verify, withDirtyData, write } from './scenario.js';

const freeze = (daemon, ...words) => thermocline(['freeze', '-c', daemon.configPath, ...words]);

/** A command that says when it has begun, and lasts until it is told to end. */
function lingering(daemon) {
  const [begun, ended] = [daemon.path('begun'), daemon.path('ended')];
  const script = 'touch "$0"; while [ -e "$0" ] && [ ! -e "$1" ]; do sleep 0.1; done';
  return {
    words: ['--', 'sh', '-c', script, begun, ended],
    begun: () => eventually('the command', () => existsSync(begun)),
    end: () => writeFileSync(ended, ''),
  };
}

test('frozen disks are complete and still, reads go on, and writes follow the thaw', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await withDirtyData({ volumes: { data: 64 * MIB, wal: 16 * MIB, other: 16 * MIB } });
  await write(daemon.uri('wal'), 6);
  const command = lingering(daemon);
  const frozen = freeze(daemon, 'data', 'wal', '--timeout', '5min', ...command.words);
  await command.begun();
  const held = [write(daemon.uri(), 8), write(daemon.uri('wal'), 8)];
  await write(daemon.uri('other'), 9);
  await verify(daemon.uri(), 7);
  expect([bytesAt(daemon.volumePath()), bytesAt(daemon.volumePath('wal'))]).toEqual(
    [7, 6].map((it) => SOME.map(() => it)),
  );
  command.end();
  expect(await frozen).toMatchObject({ code: 0, stderr: expect.stringMatching(/Thawed\. Writes were held for/) });
  await Promise.all(held);
  await verify(daemon.uri(), 8);
  await write(daemon.uri(), 9);
  expect((await liveStatus(daemon)).volumes[0].dirty_blocks).toBe(SOME.length);
});

test('it thaws, and says so, when the command fails, is missing or runs too long', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await (await formatted()).start();
  const failed = await freeze(daemon, 'data', '--', 'sh', '-c', 'echo "$0"; exit 3', '--help');
  expect(failed).toMatchObject({ code: 3, stdout: '--help\n', stderr: expect.stringContaining('failed with code 3') });
  const missing = await freeze(daemon, 'data', '--', 'no such command');
  expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining('Cannot run "no such command"') });
  const late = await freeze(daemon, '--timeout', '1s', 'data', ...lingering(daemon).words);
  expect(late).toMatchObject({ code: 1, stderr: expect.stringContaining('held for the limit of 1 s') });
  await write(daemon.uri(), 8);
  expect((await freeze(daemon, 'dat', '--', 'true')).stderr).toMatch(/"dat".*data/s);
  await refused(daemon, ['freeze', 'data', 'true'], /No command was given/);
});

test('it thaws when its caller is killed, and fails when the daemon stops', async (context) => {
  needs(context, 'qemu-io');
  const daemon = await (await formatted()).start();
  const args = ['data', '--timeout', '1h', ...lingering(daemon).words];
  const caller = spawn(process.execPath, [packagePath('dist/cli.js'), 'freeze', '-c', daemon.configPath, ...args], {
    stdio: 'ignore',
  });
  onTestFinished(() => void caller.kill());
  await lingering(daemon).begun();
  caller.kill('SIGKILL');
  await write(daemon.uri(), 8);

  const frozen = freeze(daemon, ...args);
  await eventually('the second freeze', () => daemon.log.split('"msg":"frozen"').length === 3);
  const held = write(daemon.uri(), 9).catch(() => {});
  await verify(daemon.uri(), 8);
  expect(await daemon.stop()).toBe(0);
  expect(await frozen).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Do not trust what the command made'),
  });
  await held;
  expect(daemon.log).not.toContain('requests pending');
});
