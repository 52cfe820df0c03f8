import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { TestDaemon, thermocline } from '../../support/daemon.js';
import { eventually } from '../../support/run.js';
import { needs, scratchFolder } from '../../support/tools.js';

const UNITS = packagePath('deploy/systemd');
const SERVICES = ['thermocline.service', 'thermocline-attach@.service', 'thermocline-agent.service'];

test('systemd has no complaint about the units, with a database ordered after them', (context) => {
  needs(context, 'systemd-analyze');
  const folder = scratchFolder();
  cpSync(UNITS, folder, { recursive: true });
  writeFileSync(join(folder, 'mariadb.service'), '[Service]\nExecStart=/bin/true\n');
  cpSync(join(UNITS, 'database.conf'), join(folder, 'mariadb.service.d/database.conf'));
  const units = [...SERVICES, 'mariadb.service'].map((name) => join(folder, name.replace('@', '@data')));
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', ...units], { encoding: 'utf8' });
  // A misspelt key is only a warning. The host's own units may have warnings too.
  expect(stderr.split('\n').filter((line) => /thermocline|mariadb/.test(line))).toEqual([]);
  expect(status).toBe(0);
});

test('the units run commands that exist, with flags that they take', async () => {
  const text = SERVICES.map((name) => readFileSync(join(UNITS, name), 'utf8')).join('');
  const commands = [...text.matchAll(/^Exec\w+=\S+ thermocline (\w+)(.*)/gm)];
  expect(commands).toHaveLength(5);
  for (const [, command, rest] of commands) {
    const { stdout } = await thermocline([command, '--help']);
    for (const word of [`thermocline ${command}`, ...(rest.match(/--[\w-]+/g) ?? [])]) expect(stdout).toContain(word);
  }
});

test('the daemon reports ready only once its socket is there', async () => {
  const daemon = new TestDaemon();
  const [bin, report] = [daemon.path('bin'), daemon.path('report')];
  mkdirSync(bin);
  const script = `#!/bin/sh\ntest -S "$SOCKET" && echo "$@" >"$REPORT"\n`;
  writeFileSync(join(bin, 'systemd-notify'), script, { mode: 0o755 });
  await daemon.run('init');
  const env = { PATH: `${bin}:${process.env.PATH}`, NOTIFY_SOCKET: daemon.path('notify') };
  await daemon.start({ env: { ...env, SOCKET: daemon.socket, REPORT: report } });
  expect(await eventually('the report', () => existsSync(report) && readFileSync(report, 'utf8'))).toBe('--ready\n');
});

async function withLateFile(name, systemState) {
  const daemon = new TestDaemon();
  await daemon.run('init');
  renameSync(daemon.path(name), daemon.path('late'));
  const bin = daemon.path('bin');
  mkdirSync(bin);
  writeFileSync(join(bin, 'systemd-notify'), '#!/bin/sh\n', { mode: 0o755 });
  writeFileSync(join(bin, 'systemctl'), `#!/bin/sh\necho ${systemState}\nexit 1\n`, { mode: 0o755 });
  const env = { PATH: `${bin}:${process.env.PATH}`, NOTIFY_SOCKET: daemon.path('notify') };
  return { daemon, started: daemon.start({ env }) };
}

test.for(['ssd.img', 'data.img', 'state'])('in a boot, the daemon waits for %s to appear', async (name) => {
  const { daemon, started } = await withLateFile(name, 'starting');
  await eventually('the wait', () => daemon.log.includes('waiting for disks'));
  renameSync(daemon.path('late'), daemon.path(name));
  await started;
  expect((await daemon.status()).alarms).toEqual([]);
});

test('after the boot, the daemon does not wait for a missing SSD', async () => {
  const { daemon, started } = await withLateFile('ssd.img', 'degraded');
  await started;
  expect(daemon.log).not.toContain('waiting for disks');
  expect((await daemon.status()).alarms).toMatchObject([{ kind: 'cache_failed' }]);
});
