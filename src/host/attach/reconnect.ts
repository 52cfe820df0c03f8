import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { findAttachment } from './attach.js';
import { grow } from './grow.js';
import { legacyDriver } from './legacy-driver.js';
import type { Target } from './target.js';

/**
 * For a daemon that has begun to listen: takes over the devices that the one before it was serving, and grows those
 * whose volume has grown.
 */
export async function reconnectDevices(targets: readonly Target[], log: Log): Promise<void> {
  for (const target of targets) {
    const { volume } = target;
    try {
      const { driver, device } = findAttachment(target) ?? {};
      if (!driver || !device || driver === legacyDriver) continue;
      await grow(device, await driver.reconnect(target, device));
      log.info({ volume, device }, 'reconnected the attached device');
    } catch (error) {
      log.error({ volume, reason: messageOf(error) }, 'cannot reconnect the attached device');
    }
  }
}
