import { readdirSync } from 'node:fs';
import { readAttribute } from '../../devices/local/sysfs.js';
import type { Target } from './target.js';

/** A way to show an export as a block device. */
export interface Driver {
  /** The device that it has for the target now, such as /dev/nbd0. */
  find(target: Target): string | undefined;
  connect(target: Target): Promise<string>;
  /** Joins a device that is already there to the running daemon, or says why it cannot. */
  reconnect(target: Target, device: string): Promise<void>;
  /** Whether a daemon is running that can never be joined to the device. It does no I/O on the volume. */
  isCutOff(target: Target, device: string): Promise<boolean>;
  /** Removes the device and whatever else is left, also of a `connect` that failed halfway. */
  disconnect(target: Target): Promise<void>;
}

/** The block device whose sysfs attribute passes the test. */
export function findDevice(attribute: string, test: (value: string) => boolean): string | undefined {
  const name = readdirSync('/sys/block').find((entry) => test(readAttribute(`/sys/block/${entry}/${attribute}`) ?? ''));
  return name && `/dev/${name}`;
}
