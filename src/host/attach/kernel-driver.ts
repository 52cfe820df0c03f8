import { closeSync, existsSync, openSync, writeFileSync } from 'node:fs';
import { release } from 'node:os';
import { basename } from 'node:path';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { SECTOR_BYTES } from '../../base/units.js';
import { readAttribute } from '../../devices/local/sysfs.js';
import { type ExportInfo, negotiate } from '../../devices/nbd/negotiate.js';
import { descriptorOf } from '../../protocols/unix-socket.js';
import { type AttachingDriver, findDevice, RESTART_SECONDS } from './driver.js';
import { sizeOf } from './grow.js';
import { attribute, callNetlink } from './netlink.js';
import { labelOf, type Target } from './target.js';
import { runTool, waitFor } from './tools.js';

// From linux/nbd-netlink.h.
const Call = { CONNECT: 1, DISCONNECT: 2, RECONFIGURE: 3 } as const;
const Field = { INDEX: 1, SIZE: 2, BLOCK_SIZE: 3, SERVER_FLAGS: 5, SOCKETS: 7, DEAD_TIMEOUT: 8, BACKEND: 10 } as const;
const SOCKET_ITEM = 1;
const SOCKET_FD = 1;

/** How often the kernel looks at an unanswered request, and resends it if the connection has been replaced. */
const RESEND_AFTER_MS = 5000;
const PATIENCE_MS = 30_000;

function call(command: number, action: string, attributes: Buffer[]): void {
  try {
    callNetlink('nbd', { command, attributes });
  } catch (error) {
    const remedy =
      codeOf(error) === 'EPERM' ? 'Run `thermocline attach` with CAP_SYS_ADMIN.' : 'See `dmesg` for the reason.';
    throw new UserError(`Cannot ${action}: ${messageOf(error)}.`, remedy);
  }
}

/** The daemon's description changes with the disk's content, to which an old mount's view must never be written. */
function backendOf(target: Target, { description = '' }: ExportInfo): string {
  return `${labelOf(target)}/${description}`;
}

function hasChanged(target: Target, device: string, info: ExportInfo): boolean {
  const backend = readAttribute(`/sys/block/${basename(device)}/backend`);
  return info.sizeBytes < sizeOf(device) || backend !== backendOf(target, info);
}

function indexOf(device: string): Buffer {
  return attribute(Field.INDEX, Number(device.slice('/dev/nbd'.length)));
}

/** Negotiates a connection and lets `handOver` give it to the kernel, which keeps it open after we close our copy. */
async function withConnection(target: Target, handOver: (sockets: Buffer, info: ExportInfo) => void): Promise<void> {
  const { wire, info } = await negotiate(
    { endpoint: { path: target.socketPath }, exportName: target.volume },
    PATIENCE_MS,
  );
  try {
    const sockets = attribute(Field.SOCKETS, [
      attribute(SOCKET_ITEM, [attribute(SOCKET_FD, descriptorOf(wire.socket))]),
    ]);
    handOver(sockets, info);
  } finally {
    wire.socket.destroy();
  }
}

export function growNbdDevice(device: string, sizeBytes: number): void {
  const backend = attribute(Field.BACKEND, readAttribute(`/sys/block/${basename(device)}/backend`) ?? '');
  const attributes = [indexOf(device), backend, attribute(Field.SIZE, BigInt(sizeBytes))];
  callNetlink('nbd', { command: Call.RECONFIGURE, attributes });
}

/** Loads the module if need be. Returns why the driver cannot be used, or undefined if it can. */
export async function kernelDriverProblem(): Promise<string | undefined> {
  const [major, minor] = release().split('.').map(Number);
  if (major * 1000 + minor < 5014) return 'Linux is older than 5.14';
  if (!existsSync('/sys/module/nbd')) await runTool('modprobe', ['nbd'], '').catch(() => {});
  if (!existsSync('/sys/module/nbd')) return 'this kernel has no nbd module';
  try {
    callNetlink('nbd');
    return undefined;
  } catch (error) {
    return codeOf(error) === 'ENOENT' ? "this is not the host's network namespace" : messageOf(error);
  }
}

/**
 * /dev/nbdN, with one connection and no request timeout. Set up so, the driver never gives up on a slow request, holds
 * I/O while the connection is dead, and resends what was unanswered once it has a new one. One connection carries 128
 * requests at once. With more than one, the driver takes a slow request for a dead connection and sends it again on
 * another, where a newer write could overtake the first copy.
 */
export const kernelDriver: AttachingDriver = {
  find(target: Target): string | undefined {
    const label = labelOf(target);
    return findDevice('backend', (value) => value.startsWith(`${label}/`));
  },

  async connect(target: Target, restartSeconds = RESTART_SECONDS): Promise<string> {
    await withConnection(target, (sockets, info) =>
      call(Call.CONNECT, 'set up an nbd device', [
        sockets,
        attribute(Field.BACKEND, backendOf(target, info)),
        attribute(Field.SIZE, BigInt(info.sizeBytes)),
        attribute(Field.BLOCK_SIZE, BigInt(Math.max(SECTOR_BYTES, info.smallestBlockBytes))),
        attribute(Field.SERVER_FLAGS, BigInt(info.flags)),
        attribute(Field.DEAD_TIMEOUT, BigInt(restartSeconds)),
      ]),
    );
    const device = this.find(target);
    if (!device || !(await waitFor(() => existsSync(device), PATIENCE_MS))) {
      throw new UserError(
        `${device ?? 'The nbd device'} did not appear.`,
        "A container needs the host's /dev and /sys.",
      );
    }
    try {
      writeFileSync(`/sys/block/${basename(device)}/queue/io_timeout`, String(RESEND_AFTER_MS));
    } catch {
      // With /sys read-only the kernel's own 30 seconds apply, which only makes a restart slower.
    }
    // The kernel reads the partition table at the first open, which would otherwise be udev's, some time later.
    closeSync(openSync(device, 'r'));
    return device;
  },

  /** The kernel ignores the new connection if the old one is alive. */
  async reconnect(target: Target, device: string): Promise<number> {
    let sizeBytes = 0;
    await withConnection(target, (sockets, info) => {
      sizeBytes = info.sizeBytes;
      const backend = backendOf(target, info);
      if (hasChanged(target, device, info)) {
        throw new UserError(
          `Volume "${target.volume}" has been replaced or changed since it was attached as ${device}.`,
          `Run \`thermocline detach ${target.volume}\`.`,
        );
      }
      call(Call.RECONFIGURE, `reconnect ${device}`, [indexOf(device), attribute(Field.BACKEND, backend), sockets]);
    });
    return sizeBytes;
  },

  async isCutOff(target: Target, device: string): Promise<boolean> {
    let isChanged = false;
    // A daemon that does not offer the volume has an alarm of its own for that.
    await withConnection(target, (_, info) => (isChanged = hasChanged(target, device, info))).catch(() => {});
    return isChanged;
  },

  survivesRestart: async () => true,

  abort(target: Target): Promise<void> {
    return this.disconnect(target);
  },

  async disconnect(target: Target): Promise<void> {
    const device = this.find(target);
    if (device) call(Call.DISCONNECT, `disconnect ${device}`, [indexOf(device)]);
  },
};
