import { resolve } from 'node:path';
import { stringify } from 'smol-toml';
import { UserError } from '../base/errors.js';
import { DEFAULT_SETTINGS } from '../cache/core/settings.js';
import { tagIn } from './device-tags.js';
import { isNbdUri } from './schema.js';

/** The flags of `init` as typed, or what `adopt` chose. */
export interface FirstConfigFlags {
  readonly cache: string;
  /** Each is NAME=PATH, or a PATH alone. */
  readonly volume: readonly string[];
  readonly cacheSize?: string;
  readonly mode?: string;
  readonly stateDir?: string;
  readonly metricsListen?: string;
}

function setting(key: string, value: string): string {
  return stringify({ [key]: value }).trim();
}

function volumeLines(flag: string, index: number): string[] {
  // "LABEL=pg" is a tag, and "LABEL=/dev/sdb" a name and a path.
  const named = /^(?:PART)?(?:UUID|LABEL)=[^/]+$/.test(flag) ? null : /^([^=/]*)=(.*)$/s.exec(flag);
  const [name, path] = named ? named.slice(1) : [index === 0 ? 'data' : `data${index + 1}`, flag];
  const place = isNbdUri(path) || !path ? path : (tagIn(path) ?? resolve(path));
  return ['[[volume]]', setting('name', name), setting('path', place), ''];
}

/** The text of a first configuration. One under /etc gets the folders that the systemd units provide. */
export function firstConfigText(file: string, flags: FirstConfigFlags): string {
  const isSystemWide = file.startsWith('/etc/');
  const stateDir = flags.stateDir ? resolve(flags.stateDir) : isSystemWide ? '/var/lib/thermocline' : 'state';
  return [
    '# Holds the mapping, without which dirty data is lost. Keep it on a local disk, and never on a cached volume.',
    setting('state_dir', stateDir),
    '',
    '[cache]',
    setting('path', tagIn(flags.cache) ?? resolve(flags.cache)),
    ...(flags.cacheSize === undefined ? [] : [setting('size', flags.cacheSize)]),
    '# "write-back" speeds up writes too, but the volumes then depend on the cache until they are drained.',
    setting('mode', flags.mode ?? DEFAULT_SETTINGS.mode),
    '',
    ...flags.volume.flatMap(volumeLines),
    '[nbd]',
    setting('socket', isSystemWide ? '/run/thermocline/nbd.sock' : 'nbd.sock'),
    '',
    ...(flags.metricsListen
      ? ['[metrics]', setting('listen', flags.metricsListen)]
      : ['# [metrics]', '# listen = "127.0.0.1:9478"']),
    '',
  ].join('\n');
}

const IN_FLAGS: [RegExp, string][] = [
  [/(?<![\w/.-])cache\.path(?![\w/]|\.\w)/g, '--cache'],
  [/(?<![\w/.-])cache\.size\b/g, '--cache-size'],
  [/(?<![\w/.-])cache\.mode\b/g, '--mode'],
  [/(?<![\w/.-])state_dir\b/g, '--state-dir'],
  [/volume\[\d+\]\.(name|path)|the volume's path in the configuration/g, '--volume'],
  [/(?<=--[\w-]+) = /g, ' '],
  [/,? in quotes/g, ''],
];

/** Words a refusal for someone who typed flags, and has no `file` to look at. */
export function inTermsOfFlags({ problem, remedy }: UserError, file: string): UserError {
  const reword = (text: string): string =>
    IN_FLAGS.reduce((result, [key, flag]) => result.replace(key, flag), text.replaceAll(`${file}: `, ''));
  return new UserError(reword(problem), reword(remedy));
}
