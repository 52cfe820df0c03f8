import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Log } from '../../base/log.js';
import { loadConfig } from '../../config/load.js';
import { type Config, isNbdUri } from '../../config/schema.js';
import { isMissingDevice } from '../../daemon/ssd/format-target.js';
import { mappingPath } from '../../daemon/state/mapping-file.js';
import { systemState } from './system-state.js';

/** systemd waits this long for a disk in /etc/fstab. */
const TIMEOUT_MS = 90_000;
const RETRY_EVERY_MS = 100;
const BOOTING = ['initializing', 'starting'];

/**
 * Nothing else in a boot waits for disks that fstab does not name. A late SSD would be taken for a dead one, and a
 * late volume would keep the database down. After the boot there is no wait, since a mounted volume may be held up.
 * Returns the configuration, read again if it waited: a tag names a device only once that is there.
 */
export async function awaitLateDisks(config: Config, log: Log): Promise<Config> {
  const { path: ssd, ephemeral } = config.cache;
  const paths = [...(ephemeral ? [] : [ssd, mappingPath(config)]), ...config.volumes.map(({ path }) => path)];
  const missing = async (): Promise<string[]> => [
    // An ephemeral cache makes the files that it lacks.
    ...(ephemeral && (await isMissingDevice(ssd)) ? [ssd] : []),
    ...paths.filter((path) => !isNbdUri(path) && !existsSync(path)),
  ];
  if ((await missing()).length === 0 || !BOOTING.includes(await systemState())) return config;
  log.warn({ missing: await missing(), limit_ms: TIMEOUT_MS }, 'waiting for disks to appear');
  const deadlineMs = performance.now() + TIMEOUT_MS;
  while ((await missing()).length > 0 && performance.now() < deadlineMs) await sleep(RETRY_EVERY_MS);
  return loadConfig(config.file);
}
