import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { parse, TomlError } from 'smol-toml';
import type { z } from 'zod';
import { UserError } from '../base/errors.js';
import { readTextFile } from '../base/files/text-file.js';
import { closest } from '../base/suggest.js';
import { onThisHost } from './on-this-host.js';
import { type Config, configSchema, type VolumeConfig } from './schema.js';

const LONGEST_LINE_SHOWN = 120;

/** Messages reach the daemon's log, where a password must not. */
function mayHoldSecret(line: string): boolean {
  return /passw|pass\s*=|pwd|secret|:\/\/.*@/i.test(line);
}

/** `volume[2].path` is the path of the second volume. */
function keyOf(path: readonly PropertyKey[]): string {
  return path
    .map((part) => (typeof part === 'number' ? `[${part + 1}]` : `.${String(part)}`))
    .join('')
    .slice(1);
}

function problemOf(issue: z.core.$ZodIssue, document: unknown): string {
  if (issue.code === 'unrecognized_keys') return `${keyOf([...issue.path, issue.keys[0]])} is not a known key.`;
  const value = issue.path.reduce((parent, part) => (parent as Record<PropertyKey, unknown>)?.[part], document);
  const key = keyOf(issue.path);
  if (value === undefined) return `${key} is missing.`;
  const line = `${key} = ${JSON.stringify(value)}`;
  return `${typeof value === 'object' || mayHoldSecret(line) ? key : line.slice(0, LONGEST_LINE_SHOWN)} is not valid.`;
}

function parseToml(text: string, file: string): unknown {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const reason = error.message.split('\n')[0].replace('Invalid TOML document: ', '');
    const line = text.split('\n')[error.line - 1] ?? '';
    throw new UserError(
      `${file}, line ${error.line}: ${reason}${mayHoldSecret(line) ? '.' : `: ${line.trim().slice(0, LONGEST_LINE_SHOWN)}`}`,
      /[^\S \t]|\p{Cf}/u.test(line)
        ? 'This line has a no-break or invisible space, as pasted text can. Retype it.'
        : 'Write each key once, as key = "value", with straight quotes around text and sizes. Comments start with #.',
    );
  }
}

/** Reads `text` as if it were the content of the file at the absolute path `file`. */
export function parseConfig(text: string, file: string): Config {
  const document = parseToml(text, file);
  const result = configSchema(file).safeParse(document);
  if (result.success) return onThisHost(result.data, (document as { memory?: { size?: unknown } }).memory?.size);
  // A mistyped key also leaves the right one missing, and the typo is the better thing to report.
  const { issues } = result.error;
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0];
  const misplaced = issue.code === 'unrecognized_keys' && issue.keys[0] === 'state_dir';
  const remedy = misplaced
    ? 'It belongs at the top of the file, before the first [section].'
    : issue.message.replace('[section]', `[${keyOf(issue.path)}] section`);
  throw new UserError(`${file}: ${problemOf(issue, document)}`, remedy);
}

export function loadConfig(path: string): Config {
  const file = resolve(path);
  if (!existsSync(file)) {
    throw new UserError(
      `There is no configuration file at ${file}.`,
      'Name yours with -c FILE, or write one with `thermocline init -c FILE --cache PATH --volume NAME=PATH`.',
    );
  }
  return parseConfig(readTextFile(file), file);
}

/** Finds a volume that a user named, among those of a configuration or of a daemon. */
export function volumeNamed<Volume extends Pick<VolumeConfig, 'name'>>(
  volumes: readonly Volume[],
  name: string,
): Volume {
  const volume = volumes.find((candidate) => candidate.name === name);
  if (volume) return volume;
  const names = volumes.map((candidate) => candidate.name);
  const meant = closest(name, names);
  throw new UserError(
    `There is no volume named "${name}".`,
    meant ? `Did you mean "${meant}"?` : `The volumes are: ${names.join(', ')}.`,
  );
}
