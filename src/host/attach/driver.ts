import { readdirSync } from 'node:fs';
import { readAttribute } from '../../devices/local/sysfs.js';
import type { Target } from './target.js';

/** How long a device holds its I/O for the next daemon before it fails it. */
export const RESTART_SECONDS = 600;

/** A way in which an export shows as a block device. */
export interface Driver {
  /** The device that it has for the target now, such as /dev/nbd0. */
  find(target: Target): string | undefined;
  /** Joins a device that is already there to the running daemon, or says why it cannot. Returns the volume's size. */
  reconnect(target: Target, device: string): Promise<number>;
  /** Whether a daemon is running that cannot be joined to the device. It does no I/O on the volume. */
  isCutOff(target: Target, device: string): Promise<boolean>;
  /** Whether the device would hold its I/O for the next daemon, if this one stopped now. */
  survivesRestart(target: Target): Promise<boolean>;
  /** Fails the requests that the device holds, and all later ones. It needs no daemon. */
  abort(target: Target): Promise<void>;
  /** Removes the device and whatever else is left, also of a `connect` that failed halfway. */
  disconnect(target: Target): Promise<void>;
}

/** A driver that `attach` can choose for a new device. */
export interface AttachingDriver extends Driver {
  connect(target: Target, restartSeconds?: number): Promise<string>;
}

/** The block device whose sysfs attribute passes the test. */
export function findDevice(attribute: string, test: (value: string) => boolean): string | undefined {
  const name = readdirSync('/sys/block').find((entry) => test(readAttribute(`/sys/block/${entry}/${attribute}`) ?? ''));
  return name && `/dev/${name}`;
}
