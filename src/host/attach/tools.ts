import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../base/errors.js';

const PACKAGES = {
  nbdfuse: 'libnbd-bin and fuse3 (Debian, Ubuntu) or nbdfuse (Fedora, RHEL)',
  losetup: 'mount (Debian, Ubuntu) or util-linux',
  mount: 'mount (Debian, Ubuntu) or util-linux',
  umount: 'mount (Debian, Ubuntu) or util-linux',
  blkid: 'util-linux',
  modprobe: 'kmod',
  blkdiscard: 'util-linux',
  dmsetup: 'dmsetup (Debian, Ubuntu) or device-mapper',
  journalctl: 'systemd',
  systemctl: 'systemd',
  udevadm: 'udev (Debian, Ubuntu) or systemd-udev',
};

type Tool = keyof typeof PACKAGES;

/** Looks in the administrator's folders too, which `su` leaves out of PATH. */
export function toolPath(tool: Tool): string {
  const folders = [...(process.env.PATH ?? '').split(':').filter(Boolean), '/usr/sbin', '/sbin'];
  const path = folders.map((folder) => join(folder, tool)).find(existsSync);
  if (!path) throw new UserError(`The ${tool} command is not installed.`, `Install ${PACKAGES[tool]}.`);
  return path;
}

/** Returns the output. If the tool fails, its own words become the problem of a `UserError`. */
export function runTool(tool: Tool, args: string[], remedy: string): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(toolPath(tool), args, (error, stdout, stderr) => {
      if (error) reject(new UserError(stderr.trim() || error.message.trim(), remedy));
      else resolve(stdout.trim());
    });
  });
}

/** Polls. Returns false if the time runs out first. */
export async function waitFor(condition: () => boolean, limitMs: number): Promise<boolean> {
  for (const deadlineMs = performance.now() + limitMs; !condition(); await sleep(25)) {
    if (performance.now() > deadlineMs) return false;
  }
  return true;
}
