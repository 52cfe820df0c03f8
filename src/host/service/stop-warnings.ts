import { formatSize } from '../../base/units.js';
import type { Daemon } from '../../daemon/context/daemon.js';
import { findAttachment } from '../attach/attach.js';
import { legacyDriver } from '../attach/legacy-driver.js';
import { targetOf } from '../attach/target.js';

/** Says what a stop now leaves in a bad way. */
export function warnOfStopping(daemon: Daemon): void {
  const { config, log } = daemon;
  const { volumes, alarms, block_bytes } = daemon.status();
  for (const { name: volume, dirty_blocks } of volumes) {
    const { driver, device } = findAttachment(targetOf(config, volume)) ?? {};
    if (driver === legacyDriver) {
      log.warn(
        { volume, device },
        'the volume is still attached through nbdfuse, which cannot reconnect: its I/O fails from now on, and ' +
          `unsynced writes are lost; stop the database and run \`thermocline detach ${volume}\``,
      );
    } else if (driver) {
      log.info({ volume, device }, 'the volume is still attached; its I/O waits for the next daemon');
    }
    if (dirty_blocks > 0 && alarms.some((alarm) => alarm.kind === 'volume_failed' && alarm.volume === volume)) {
      log.warn(
        { volume },
        `the volume is failing and lacks ${formatSize(dirty_blocks * block_bytes)} of writes, which only the cache ` +
          'holds; keep the cache and state_dir, mend the volume, and run `thermocline drain`',
      );
    }
  }
}
