import { type BigIntStats, readFileSync, statSync } from 'node:fs';

/** The text of a kernel attribute; undefined if this device or kernel has none. */
export function readAttribute(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim() || undefined;
  } catch {
    return undefined;
  }
}

export function statOrNothing(path: string): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true });
  } catch {
    return undefined;
  }
}
