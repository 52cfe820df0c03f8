import { existsSync, rmSync } from 'node:fs';
import { UserError } from '../../base/errors.js';
import { readAttribute, statOrNothing } from '../../devices/local/sysfs.js';
import type { Driver } from './driver.js';
import { sizeOf } from './grow.js';
import { findLoopDevice, fuseFolderOf, removeLoopDevice, unmountFuse } from './loop-device.js';
import type { Target } from './target.js';

/** It holds the time at which the daemon that the device was attached to made its socket. */
function daemonNoteOf(target: Target): string {
  return `${fuseFolderOf(target)}.daemon`;
}

/** A loop device that release 0.1.0 attached through nbdfuse, which cannot reconnect. It can be seen and detached. */
export const legacyDriver: Driver = {
  find(target: Target): string | undefined {
    const found = findLoopDevice(target);
    return found?.connection === undefined ? found?.device : undefined;
  },

  async reconnect(target: Target, device: string): Promise<number> {
    if (!(await this.isCutOff(target, device))) return sizeOf(device);
    throw new UserError(
      `${device} is left from an earlier daemon, and nbdfuse cannot reconnect.`,
      `Stop the database, run \`thermocline detach ${target.volume}\`, and attach again.`,
    );
  },

  async isCutOff(target: Target): Promise<boolean> {
    const attachedTo = readAttribute(daemonNoteOf(target));
    const { socketPath } = target;
    return existsSync(socketPath) && attachedTo !== String(statOrNothing(socketPath)?.mtimeNs);
  },

  survivesRestart: async () => false,

  abort: (target) => unmountFuse(target, { force: true }),

  async disconnect(target: Target): Promise<void> {
    await removeLoopDevice(target);
    for (const path of [`${fuseFolderOf(target)}.log`, daemonNoteOf(target)]) rmSync(path, { force: true });
  },
};
