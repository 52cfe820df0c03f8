import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { z } from 'zod';
import { closest, spelled } from '../base/suggest.js';
import { formatSize, parseDurationMs, parseSize } from '../base/units.js';
import type { ListenAddress } from './listen-address.js';

// Every message here is a remedy. The reader adds the file, the key and the value at fault.

/** A value that `read` converts, or refuses by returning undefined. */
export function field<T>(remedy: string | ((value: unknown) => string), read: (value: unknown) => T | undefined) {
  return z.unknown().transform((value, context): T => {
    const result = value === undefined ? undefined : read(value);
    if (result !== undefined) return result;
    context.addIssue({ code: 'custom', input: value, message: typeof remedy === 'string' ? remedy : remedy(value) });
    return z.NEVER;
  });
}

/** A TOML table in which an unknown key is a mistake. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  const keys = Object.keys(shape);
  return z.strictObject(shape, {
    error: (issue) => {
      if (issue.code !== 'unrecognized_keys') return `Write one [section], with the keys ${keys.join(', ')}.`;
      const meant = closest(issue.keys[0], keys);
      return meant ? `Did you mean "${meant}"?` : `The keys that belong here are ${keys.join(', ')}.`;
    },
  });
}

/** A repeated `[[name]]` table. */
export function sections<Item extends z.ZodType>(name: string, item: Item) {
  return z.array(item, { error: `Start each one with [[${name}]], in double brackets.` });
}

function textOf(value: unknown): string | undefined {
  return typeof value === 'string' && value.trim() !== '' && !value.includes('\0') ? value.trim() : undefined;
}

/** A quoted value that `read` converts. */
export function textField<T>(remedy: string | ((value: unknown) => string), read: (text: string) => T | undefined) {
  return field(remedy, (value) => {
    const text = textOf(value);
    return text === undefined ? undefined : read(text);
  });
}

export const flag = field('Write true or false, without quotes.', (value) =>
  typeof value === 'boolean' ? value : undefined,
);

/** Undefined for a URI. */
export function resolvePath(folder: string, text: string): string | undefined {
  return text.includes('://') ? undefined : resolve(folder, text.replace(/^~(?=\/)/, homedir()));
}

/** Made absolute, starting at the configuration file's folder. */
export function filePath(folder: string) {
  return textField('Write a local path in quotes.', (text) => resolvePath(folder, text));
}

function percentIn(text: string): number {
  return Number(/^(\d+(?:\.\d+)?)\s*%$/.exec(text.trim())?.[1]);
}

/** In bytes, or as a share (above 0, up to 1) of `whole`. */
export function size(whole: string, leastBytes = 0) {
  const least = leastBytes > 0 ? ` of at least ${formatSize(leastBytes)}` : '';
  const remedy = `Write a size${least} in quotes, with its unit, such as "512MiB" or "10G", or a percentage of ${whole}.`;
  return field(remedy, (value): { bytes?: number; share?: number } | undefined => {
    if (typeof value === 'object') return undefined;
    const [bytes, percent] = [parseSize(String(value)), percentIn(String(value))];
    if (percent > 0 && percent <= 100) return { share: percent / 100 };
    return bytes !== undefined && bytes >= leastBytes ? { bytes } : undefined;
  });
}

/** In milliseconds, above zero. */
export const duration = textField(
  'Write a time in quotes, with its unit, such as "30s", "10min" or "2h".',
  (text) => parseDurationMs(text) || undefined,
);

/** A percentage, read as a number from 0 to 1. */
export function share(leastPercent: number, mostPercent: number) {
  return textField(`Write a percentage in quotes, from "${leastPercent}%" to "${mostPercent}%".`, (text) => {
    const percent = percentIn(text);
    return percent >= leastPercent && percent <= mostPercent ? percent / 100 : undefined;
  });
}

/** One of `names`, however it is capitalised or hyphenated, or another word for one. */
export function choice<Name extends string>(names: readonly Name[], synonyms: Record<string, Name> = {}) {
  const remedy = (value: unknown): string => {
    const meant = typeof value === 'string' && closest(value, names);
    return `${meant ? `Did you mean "${meant}"? ` : ''}Write one of ${names.map((name) => `"${name}"`).join(', ')}.`;
  };
  return textField(remedy, (text) => spelled(text, names) ?? synonyms[spelled(text, Object.keys(synonyms)) ?? '']);
}

/** `HOST:PORT` or `[IPV6]:PORT`. A port alone means loopback. */
export const listenAddress = field(
  'Write an address and a port in quotes, such as "127.0.0.1:9478" or "[::1]:9478".',
  (value): ListenAddress | undefined => {
    const match = /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(String(value).trim());
    if (!match || typeof value === 'object' || Number(match[3]) > 65_535) return undefined;
    return { host: match[1] || match[2] || '127.0.0.1', port: Number(match[3]) };
  },
);
