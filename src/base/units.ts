export const SECTOR_BYTES = 512;
export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;
export const TIB = 1024 * GIB;

const SIZE_PREFIXES = ['', 'k', 'm', 'g', 't', 'p'];
const SIZE_NAMES = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
const DURATION_MS: Record<string, number> = { ms: 1, s: 1e3, sec: 1e3, m: 6e4, min: 6e4, h: 36e5, d: 864e5 };

/** Reads `10G`, `10 GiB` or `512mb`. Every unit is a power of 1024, as in PostgreSQL and MySQL. */
export function parseSize(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])i?)?(?:b|bytes?)?$/i.exec(text.trim());
  if (!match) return undefined;
  const bytes = Math.floor(Number(match[1]) * KIB ** SIZE_PREFIXES.indexOf((match[2] ?? '').toLowerCase()));
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

export function formatSize(bytes: number): string {
  let power = 0;
  while (power < SIZE_NAMES.length - 1 && bytes >= KIB ** (power + 1)) power++;
  return `${Number((bytes / KIB ** power).toFixed(1))} ${SIZE_NAMES[power]}`;
}

/** Reads `250ms`, `30s`, `5 min`, `2h` or `1d`. */
export function parseDurationMs(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?)\s*(ms|sec|s|min|m|h|d)$/i.exec(text.trim());
  return match ? Number(match[1]) * DURATION_MS[match[2].toLowerCase()] : undefined;
}

export function formatDuration(durationMs: number): string {
  const unit = ['d', 'h', 'min', 's'].find((name) => durationMs >= DURATION_MS[name]) ?? 'ms';
  return `${Number((durationMs / DURATION_MS[unit]).toFixed(1))} ${unit}`;
}
