import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { findAttachment } from './attach.js';
import { fuseDriver } from './fuse-driver.js';
import type { Target } from './target.js';

/**
 * For a daemon that has begun to listen: takes over the /dev/nbdN devices that the one before it was serving.
 * A device of either driver grows with its volume.
 */
export async function reconnectDevices(targets: readonly Target[], log: Log): Promise<void> {
  for (const target of targets) {
    const { volume } = target;
    try {
      const { driver, device } = findAttachment(target) ?? {};
      if (!driver || !device || (driver === fuseDriver && (await driver.isCutOff(target, device)))) continue;
      await driver.reconnect(target, device);
      log.info({ volume, device }, 'reconnected the attached device');
    } catch (error) {
      log.error({ volume, reason: messageOf(error) }, 'cannot reconnect the attached device');
    }
  }
}
