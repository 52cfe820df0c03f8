import type { PageCounts } from '../../scan/protocol.js';
import { formatCount } from './status-line.js';

const REASONS: Record<string, string> = {
  checksums_off: 'without a checksum',
  encrypted: 'encrypted',
  fscrypt: 'encrypted by fscrypt',
  compressed: 'compressed',
  unknown_format: 'of an unknown format',
  partly_mapped: 'only partly on the volume',
  dirty: 'dirty in the cache',
  changing: 'written during every read',
  gone: 'dropped or moved to a new file meanwhile',
  unconfirmed: 'suspect, but not confirmed by the agent',
  checksum: 'failing the checksum',
};

export function pagesText(count: number): string {
  return `${formatCount(count)} page${count === 1 ? '' : 's'}`;
}

/** "12 pages: 10 encrypted, 2 dirty in the cache", or nothing if there are none. */
export function countsText(counts: PageCounts): string | undefined {
  const parts = Object.entries(counts).map(([reason, count]) => `${formatCount(count)} ${REASONS[reason] ?? reason}`);
  const total = Object.values(counts).reduce((sum, count) => sum + count, 0);
  return total > 0 ? `${pagesText(total)}: ${parts.join(', ')}` : undefined;
}
