import { existsSync } from 'node:fs';
import type { Log } from '../../base/log.js';
import { loadConfig } from '../../config/load.js';
import { type Config, isNbdUri } from '../../config/schema.js';
import { isMissingDevice } from '../../daemon/ssd/format-target.js';
import { mappingPath } from '../../daemon/state/mapping-file.js';
import { waitFor } from '../attach/tools.js';
import { systemState } from './system-state.js';

/** What systemd allows a disk in /etc/fstab. */
const TIMEOUT_MS = 90_000;
const BOOTING = ['initializing', 'starting'];

/**
 * Nothing else in a boot waits for disks that fstab does not name. A late SSD would be taken for a dead one, and a
 * late volume would keep the database down. After the boot there is no wait, since a mounted volume may be held up.
 * Returns the configuration, read again if it waited: a tag names a device only once that is there.
 */
export async function awaitLateDisks(config: Config, log: Log): Promise<Config> {
  const { path: ssd, ephemeral } = config.cache;
  const paths = [...(ephemeral ? [] : [ssd, mappingPath(config)]), ...config.volumes.map(({ path }) => path)];
  const missing = (): string[] => [
    // An ephemeral cache makes the files that it lacks.
    ...(ephemeral ? [ssd].filter(isMissingDevice) : []),
    ...paths.filter((path) => !isNbdUri(path) && !existsSync(path)),
  ];
  if (missing().length === 0 || !BOOTING.includes(await systemState())) return config;
  log.warn({ missing: missing(), limit_ms: TIMEOUT_MS }, 'waiting for disks to appear');
  await waitFor(() => missing().length === 0, TIMEOUT_MS);
  return loadConfig(config.file);
}
