import { parse, stringify } from 'smol-toml';
import { UserError } from '../../base/errors.js';
import { encodingOf } from '../../base/files/text-file.js';
import { firstConfigText } from '../../config/first-config.js';
import { parseConfig } from '../../config/load.js';
import type { Config } from '../../config/schema.js';
import { type Adoption, type CacheFacts, CONFIG_FILE } from './record.js';

// The file is edited as text, so that the operator's comments and order survive. Each result is parsed to check it.

export function decodeConfig(content: Buffer): string {
  return new TextDecoder(encodingOf(content)).decode(content).replace(/\r\n?/g, '\n');
}

export function configOf(text: string): Config {
  return parseConfig(text, CONFIG_FILE);
}

export function hasVolume(text: string | undefined, volume: string): boolean {
  const { volume: sections } = parse(text ?? '') as { volume?: { name: string }[] };
  return sections?.some(({ name }) => name === volume) ?? false;
}

/** While a mount changes over, a boot looks for this line to tell whether the configuration has the volume. */
export function markerOf(volume: string): string {
  return `# Volume ${volume} is adopted. Take it out with thermocline remove.`;
}

export function newConfigText({ path, size, stateDir, metricsListen }: CacheFacts): string {
  return firstConfigText(CONFIG_FILE, { cache: path, cacheSize: size, stateDir, metricsListen, volume: [] });
}

/** Adds what is missing of the marker, the volume, and a section for the agent to follow each server. */
export function withVolume(text: string, { volume, disk, addedDataDirs }: Adoption): string {
  const lines = [text.trimEnd(), ''];
  if (!text.split('\n').includes(markerOf(volume))) lines.push(markerOf(volume));
  if (!hasVolume(text, volume)) {
    lines.push(stringify({ volume: [{ name: volume, path: disk }] }).trim(), '');
    const followed = configOf(lines.join('\n')).database.map(({ dataDir }) => dataDir);
    for (const dataDir of addedDataDirs) {
      if (!followed.includes(dataDir)) lines.push(stringify({ database: [{ data_dir: dataDir }] }).trim(), '');
    }
  }
  const result = `${lines.join('\n').trimEnd()}\n`;
  configOf(result);
  return result;
}

/** Drops the `[[table]]` sections whose `key` has one of these values. Comments that follow a section stay. */
function withoutSections(text: string, table: string, key: string, values: readonly string[]): string {
  const heading = new RegExp(`^\\s*\\[\\[\\s*${table}\\s*]]`);
  // A heading such as [volume.raid] continues the section before it.
  const sections = text.split(/^(?=[ \t]*\[\[?\s*\w+\s*]]?[ \t]*(?:#.*)?$)/m);
  const isDropped = (section: string): boolean =>
    heading.test(section) && values.includes((parse(section)[table] as Record<string, string>[])[0][key]);
  const commentsAfter = (section: string): string => {
    const lines = section.split('\n');
    return lines.slice(lines.findLastIndex((line) => /^\s*[^#\s]/.test(line)) + 1).join('\n');
  };
  return sections.map((section) => (isDropped(section) ? commentsAfter(section).trimStart() : section)).join('');
}

export function withoutVolume(text: string, volume: string, dataDirs: readonly string[]): string {
  const unmarked = text.replace(`${markerOf(volume)}\n`, '');
  const kept = withoutSections(withoutSections(unmarked, 'volume', 'name', [volume]), 'database', 'data_dir', dataDirs);
  const result = `${kept.trimEnd()}\n`;
  if (configOf(result).volumes.every(({ name }) => name !== volume)) return result;
  throw new UserError(
    `Volume "${volume}" cannot be taken out of ${CONFIG_FILE} as it is written.`,
    'Give it a section of its own that starts with [[volume]].',
  );
}

export function withMode(text: string, mode: 'write-back' | 'write-through'): string {
  const result = text.replace(/^([ \t]*(?:cache\.)?mode[ \t]*=[ \t]*)(["']).*?\2/m, `$1"${mode}"`);
  if (configOf(result).cache.settings.mode === mode) return result;
  throw new UserError(
    `cache.mode cannot be changed in ${CONFIG_FILE} as it is written.`,
    'Put mode = "…" on a line of its own under [cache].',
  );
}
