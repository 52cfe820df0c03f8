import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, UserError } from '../../base/errors.js';

const PACKAGES = {
  losetup: 'mount (Debian, Ubuntu) or util-linux',
  mount: 'mount (Debian, Ubuntu) or util-linux',
  umount: 'mount (Debian, Ubuntu) or util-linux',
  blkid: 'util-linux',
  fsck: 'util-linux',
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

interface ToolOptions {
  /** A descriptor that the tool gets as its number 3. */
  readonly fd3?: number;
  /** The exit codes that are no failure. */
  readonly goodCodes?: readonly number[];
  /** Keeps the terminal's Ctrl-C and hang-up from reaching the tool. */
  readonly detached?: boolean;
}

/** Returns the output. If the tool fails, its own words become the problem of a `UserError`. */
export async function runTool(tool: Tool, args: string[], remedy: string, options: ToolOptions = {}): Promise<string> {
  const child = spawn(toolPath(tool), args, {
    stdio: ['ignore', 'pipe', 'pipe', options.fd3 ?? 'ignore'],
    detached: options.detached,
  });
  const output = { stdout: '', stderr: '' };
  child.stdout?.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr?.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  const [code, signal] = await once(child, 'close').catch((error) => {
    throw new UserError(`Cannot run ${tool}: ${messageOf(error)}.`, remedy);
  });
  if ((options.goodCodes ?? [0]).includes(code)) return output.stdout.trim();
  throw new UserError(output.stderr.trim() || output.stdout.trim() || `${tool} ended with ${signal ?? code}.`, remedy);
}

/** Polls. Returns false if the time runs out first. */
export async function waitFor(condition: () => boolean, limitMs: number): Promise<boolean> {
  for (const deadlineMs = performance.now() + limitMs; !condition(); await sleep(25)) {
    if (performance.now() > deadlineMs) return false;
  }
  return true;
}
