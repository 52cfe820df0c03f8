import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { codeOf, UserError } from '../../base/errors.js';
import { packagePath } from '../../base/files/package-path.js';
import { VERSION } from '../../base/system/version.js';
import type { StatusReport } from '../../daemon/status/status-report.js';
import { runTool, toolPath } from '../attach/tools.js';
import { AGENT_UNIT, attachUnitOf, DAEMON_UNIT } from './system-files.js';
import { propertiesOf } from './systemd-units.js';

/** The first with ExecCondition=. */
const OLDEST_SYSTEMD = 243;

/** An upgrade can leave the older daemon running, which then refuses to add or drop a volume. */
export function checkDaemonIsCurrent({ state, version }: StatusReport): void {
  if (state !== 'serving' || version === VERSION) return;
  throw new UserError(
    `The running daemon is not version ${VERSION}, which is installed.`,
    'Finish the upgrade first, as docs/operating/upgrading.md describes.',
  );
}

/** Checks what both commands need of the host, and keeps a second one out until this process ends. */
export async function claimHost(): Promise<void> {
  if (!existsSync('/run/systemd/system')) {
    throw new UserError(
      'This host does not run systemd, which would have to mount the volume before the database starts.',
      'Use `init`, `serve` and `attach` from your own init system, as docs/operating/by-hand.md describes.',
    );
  }
  if (process.geteuid?.() !== 0) throw new UserError('This command needs root.', 'Run it with sudo.');
  for (const tool of ['udevadm', 'dmsetup', 'blkdiscard', 'mount', 'umount', 'modprobe'] as const) toolPath(tool);
  const version = Number(/\d+/.exec(await runTool('systemctl', ['--version'], 'Check that systemd is working.')));
  if (version < OLDEST_SYSTEMD) {
    throw new UserError(
      `This host has systemd ${version}, and a changeover that survives a power cut needs ${OLDEST_SYSTEMD}.`,
      'Follow docs/operating/by-hand.md instead.',
    );
  }
  for (const unit of [DAEMON_UNIT, AGENT_UNIT, attachUnitOf('data')]) {
    const { LoadState } = await propertiesOf(unit, 'LoadState');
    if (LoadState === 'loaded') continue;
    throw new UserError(
      `The systemd unit ${unit} is ${LoadState === 'not-found' ? 'not installed' : LoadState}.`,
      `Install the .deb or .rpm, or copy ${packagePath('deploy/systemd')}/*.service to /etc/systemd/system.`,
    );
  }
  await runTool('dmsetup', ['version'], "The bare disk's guard needs the kernel's device mapper (dm_mod).");
  // An abstract socket is a lock that leaves no file and ends with its process.
  const lock = createServer((socket) => socket.destroy()).unref();
  await once(lock.listen('\0thermocline-adoption'), 'listening').catch((error) => {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    throw new UserError('Another `adopt` or `remove` is running.', 'Wait for it to end.');
  });
}
