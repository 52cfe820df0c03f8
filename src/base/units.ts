import type { Warning } from './errors.js';

export const SECTOR_BYTES = 512;
export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;
export const TIB = 1024 * GIB;

const SIZE_PREFIXES = ['', 'k', 'm', 'g', 't', 'p'];
const SIZE_NAMES = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
const DURATION_MS: Record<string, number> = { ms: 1, s: 1e3, min: 6e4, h: 36e5, d: 864e5, w: 6048e5 };
const DURATION_SPELLINGS: [RegExp, string][] = [
  [/^(ms|msecs?|milliseconds?)$/, 'ms'],
  [/^(s|secs?|seconds?)$/, 's'],
  [/^(m|mins?|minutes?)$/, 'min'],
  [/^(h|hrs?|hours?)$/, 'h'],
  [/^(d|days?)$/, 'd'],
  [/^(w|weeks?)$/, 'w'],
];

/** Reads `10G`, `10 GiB`, `512mb` or `2 gigabytes`. Every unit is a power of 1024, as in PostgreSQL and MySQL. */
export function parseSize(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])(?:i|ilo|ega|iga|era|eta|[ie]bi)?)?(?:b|bytes?)?$/i.exec(text.trim());
  if (!match) return undefined;
  const bytes = Math.floor(Number(match[1]) * KIB ** SIZE_PREFIXES.indexOf((match[2] ?? '').toLowerCase()));
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** For a size without a unit that is so small that it was probably not meant as bytes. */
export function bareSizeWarning(name: string, text: string): Warning | undefined {
  const bytes = Number(text);
  if (!(bytes > 0 && bytes < MIB)) return undefined;
  return { message: `${name} has no unit, so it means ${bytes} bytes.`, remedy: `Add one, as in "${bytes}MiB".` };
}

export function formatSize(bytes: number): string {
  let power = 0;
  while (power < SIZE_NAMES.length - 1 && bytes >= KIB ** (power + 1)) power++;
  return `${Number((bytes / KIB ** power).toFixed(1))} ${SIZE_NAMES[power]}`;
}

/** Reads `250ms`, `5 min`, `10 minutes`, `1h30m` or `1 hour and 30 minutes`. Larger units come first. */
export function parseDurationMs(text: string): number | undefined {
  const plain = text.trim().toLowerCase();
  const part = /(\d+(?:\.\d+)?)\s*([a-z]+)(?:[\s,]*(?:and\s+)?(?=\d)|$)/y;
  let totalMs = 0;
  let lastUnitMs = Number.POSITIVE_INFINITY;
  do {
    const match = part.exec(plain);
    const unit = match && DURATION_SPELLINGS.find(([spelling]) => spelling.test(match[2]))?.[1];
    if (!unit || DURATION_MS[unit] >= lastUnitMs) return undefined;
    lastUnitMs = DURATION_MS[unit];
    totalMs += Number(match[1]) * lastUnitMs;
  } while (part.lastIndex < plain.length);
  return totalMs;
}

export function formatDuration(durationMs: number): string {
  const unit = ['d', 'h', 'min', 's'].find((name) => durationMs >= DURATION_MS[name]) ?? 'ms';
  return `${Number((durationMs / DURATION_MS[unit]).toFixed(1))} ${unit}`;
}
