import type { Config } from '../../config/schema.js';
import { type Verdict, warning } from './finding.js';

const UNIT_CONFIG_FOLDER = '/etc/thermocline/';
/** What thermocline.service's ProtectSystem, ProtectHome and PrivateTmp keep the daemon from writing. */
const CLOSED = /^\/(?:etc|usr|boot|efi|home|root|run\/user|tmp|var\/tmp)(?:\/|$)/;

/** `init` and `serve` work by hand on paths that then fail under the unit. */
export function* checkUnitPaths(
  { file, stateDir, cache, nbd, volumes }: Config,
  verdict = warning,
): Generator<Verdict> {
  if (!file.startsWith(UNIT_CONFIG_FOLDER)) return;
  const written = [
    stateDir,
    cache.path,
    nbd.socket,
    ...volumes.flatMap(({ path, readOnly }) => (readOnly ? [] : path)),
  ];
  const closed = written.filter((path) => CLOSED.test(path) && !`${path}/`.startsWith(UNIT_CONFIG_FOLDER));
  if (closed.length === 0) return;
  yield verdict(
    `The systemd unit, as shipped, may not write to ${closed.join(' or ')}.`,
    'Keep such files under /var/lib, /srv or /mnt, and the socket in /run/thermocline.',
  );
}
