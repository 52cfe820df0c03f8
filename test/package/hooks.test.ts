import { cpSync, existsSync, mkdirSync, readlinkSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { VERSION } from '../../src/base/system/version.js';
import { takeOverManualInstall } from '../../src/cli/package/manual-install.js';
import { obstaclesToRemoval } from '../../src/cli/package/removal.js';
import { obstaclesToRestart, restartRisks } from '../../src/cli/package/restart.js';
import { TestDaemon } from '../support/daemon.js';
import { runTool } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';

const WANTS = 'etc/systemd/system/multi-user.target.wants';

const said = (warnings) => warnings.map(({ message, remedy }) => `${message} ${remedy}`).join('\n');

function place(root: string, path: string): string {
  mkdirSync(dirname(join(root, path)), { recursive: true });
  return join(root, path);
}

/** A root folder whose /etc/thermocline is the daemon's folder. */
function rootAround(daemon: TestDaemon): string {
  const root = scratchFolder();
  symlinkSync(daemon.folder, place(root, 'etc/thermocline'));
  return root;
}

test('removal is refused until the cache is drained, closed and no longer wanted at boot', async (context) => {
  needs(context, 'qemu-io');
  expect(await obstaclesToRemoval(scratchFolder())).toEqual([]);
  const daemon = new TestDaemon();
  const root = rootAround(daemon);
  const refusal = async () => said(await obstaclesToRemoval(root));
  await daemon.run('init');
  await daemon.start();
  expect(await refusal()).toMatch(`Process ${daemon.pid} has the cache open`);
  expect(await obstaclesToRestart(root)).toEqual([]);

  await runTool('qemu-io', ['-f', 'raw', '-c', 'write -P 7 1M 8k', daemon.uri()]);
  await daemon.kill();
  expect(await refusal()).toMatch(/"data" has 8 KiB of writes.*thermocline drain/);

  // As if the disk with the mapping were not mounted.
  renameSync(daemon.stateDir, daemon.path('away'));
  expect(await refusal()).toMatch(/cannot be checked.*no mapping/s);
  expect(said(await obstaclesToRestart(root))).toMatch(/might not start.*no mapping/s);
  renameSync(daemon.path('away'), daemon.stateDir);

  await daemon.run('drain');
  expect(await refusal()).toBe('');
  symlinkSync(
    '/usr/lib/systemd/system/thermocline-attach@.service',
    place(root, `${WANTS}/thermocline-attach@data.service`),
  );
  expect(await refusal()).toMatch(/"data" is still set to be mounted/);
  writeFileSync(daemon.path('adopted.json'), '{}');
  expect(await refusal()).toMatch('thermocline remove');
});

test('an upgrade does not restart a daemon whose database would suffer', () => {
  const volume = { name: 'data', attached_device: '/dev/nbd0', survives_restart: true };
  const risks = (changes) => said(restartRisks({ version: VERSION, alarms: [], volumes: [volume], ...changes }));
  expect(risks({})).toBe('');
  expect(risks({ version: undefined })).toBe('');
  expect(risks({ version: '0.2.10' })).toBe('');
  expect(risks({ version: '100.0.0' })).toMatch('Install 100.0.0 again');
  expect(risks({ alarms: [{ message: 'The SSD has failed.' }] })).toMatch('The SSD has failed.');
  const throughNbdfuse = { ...volume, attached_device: '/dev/loop3', survives_restart: false };
  expect(risks({ volumes: [throughNbdfuse] })).toMatch(/loop3, whose I\/O would fail.*thermocline-attach@data/);
});

test('units that were copied by hand give way to the package and stay enabled, unless they were edited', () => {
  const root = scratchFolder();
  expect(takeOverManualInstall(root)).toEqual([]);
  const copy = (unit) => place(root, `etc/systemd/system/${unit}`);
  cpSync(packagePath('test/package/released-attach.service'), copy('thermocline-attach@.service'));
  writeFileSync(copy('thermocline.service'), '[Service]\nExecStart=/opt/mine\n');
  const attachLink = place(root, `${WANTS}/thermocline-attach@data.service`);
  const daemonLink = place(root, `${WANTS}/thermocline.service`);
  symlinkSync('/etc/systemd/system/thermocline-attach@.service', attachLink);
  symlinkSync('/etc/systemd/system/thermocline.service', daemonLink);
  mkdirSync(place(root, 'usr/local/lib/node_modules/thermocline'));

  expect(said(takeOverManualInstall(root))).toMatch(
    /replaced the unedited copies.*: thermocline-attach@.service\..*thermocline.service has been edited.*rm -r \/usr\/local/s,
  );
  expect(existsSync(copy('thermocline-attach@.service'))).toBe(false);
  expect(readlinkSync(attachLink)).toBe('/usr/lib/systemd/system/thermocline-attach@.service');
  expect(existsSync(copy('thermocline.service'))).toBe(true);
  expect(readlinkSync(daemonLink)).toBe('/etc/systemd/system/thermocline.service');
});
