import { resolve } from 'node:path';
import { stringify } from 'smol-toml';
import { DEFAULT_SETTINGS } from '../cache/types.js';
import { isNbdUri } from './schema.js';

/** The flags of `init`, as typed. */
export interface FirstConfigFlags {
  readonly cache: string;
  /** Each is NAME=PATH, or a PATH alone. */
  readonly volume: readonly string[];
  readonly cacheSize?: string;
  readonly mode?: string;
  readonly stateDir?: string;
}

function setting(key: string, value: string): string {
  return stringify({ [key]: value }).trim();
}

function volumeLines(flag: string, index: number): string[] {
  const [, name = index === 0 ? 'data' : `data${index + 1}`, path] = /^(?:([^=/]*)=)?(.*)$/s.exec(flag) ?? [];
  return ['[[volume]]', setting('name', name), setting('path', isNbdUri(path) || !path ? path : resolve(path)), ''];
}

/** The text of a first configuration. One under /etc gets the folders that the systemd units provide. */
export function firstConfigText(file: string, flags: FirstConfigFlags): string {
  const isSystemWide = file.startsWith('/etc/');
  const stateDir = flags.stateDir ? resolve(flags.stateDir) : isSystemWide ? '/var/lib/thermocline' : 'state';
  return [
    '# Holds the mapping, without which dirty data is lost. Keep it on an SSD, and never on a cached volume.',
    setting('state_dir', stateDir),
    '',
    '[cache]',
    setting('path', resolve(flags.cache)),
    ...(flags.cacheSize === undefined ? [] : [setting('size', flags.cacheSize)]),
    '# "write-back" speeds up writes too, but the volumes then depend on the cache until they are drained.',
    setting('mode', flags.mode ?? DEFAULT_SETTINGS.mode),
    '',
    ...flags.volume.flatMap(volumeLines),
    '[nbd]',
    setting('socket', isSystemWide ? '/run/thermocline/nbd.sock' : 'nbd.sock'),
    '',
    '# [metrics]',
    '# listen = "127.0.0.1:9478"',
    '',
  ].join('\n');
}
