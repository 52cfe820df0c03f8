import { readTextFile } from '../base/text-file.js';
import type { DatabaseConfig } from '../config/database-section.js';

export const CONNECT_TIMEOUT_MS = 3000;
export const QUERY_TIMEOUT_MS = 10_000;
export const APPLICATION_NAME = 'thermocline agent';

/** Names change without any file changing, so the catalogue is read again after this many intervals. */
export const INTERVALS_PER_CATALOGUE = 30;

/** Read for each connection, so that a changed password needs no restart. */
export function passwordOf({ passwordFile }: DatabaseConfig): string | undefined {
  return passwordFile === undefined ? undefined : readTextFile(passwordFile).replace(/\n+$/, '');
}
