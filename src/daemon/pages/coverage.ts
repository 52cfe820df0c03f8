import type { PageCounts } from '../../scan/protocol.js';

/** How many pages a run could judge by their checksums. Empty and dropped pages count neither way. */
export interface Coverage {
  readonly good_pages: number;
  readonly empty_pages: number;
  readonly damaged_pages: number;
  readonly unchecked_pages: PageCounts;
}

const BY_THE_SERVER = 'Check such tables through the server, as with amcheck or CHECK TABLE, and name only the others.';
const DRAIN = 'Run `thermocline drain`, and verify again.';
const REMEDIES: Record<string, string> = {
  checksums_off:
    'Turn checksums on: stop PostgreSQL and run `pg_checksums --enable`, or set innodb_checksum_algorithm to crc32 ' +
    'and rebuild the tables.',
  encrypted: BY_THE_SERVER,
  fscrypt: BY_THE_SERVER,
  compressed: BY_THE_SERVER,
  unknown_format: '`thermocline objects --json` says why, under "unreadable".',
  dirty: DRAIN,
  changing: DRAIN,
};

export function addCoverage(one: Coverage, other?: Coverage): Coverage {
  const unchecked_pages = { ...other?.unchecked_pages };
  for (const [reason, count] of Object.entries(one.unchecked_pages)) {
    unchecked_pages[reason] = (unchecked_pages[reason] ?? 0) + count;
  }
  return {
    good_pages: one.good_pages + (other?.good_pages ?? 0),
    empty_pages: one.empty_pages + (other?.empty_pages ?? 0),
    damaged_pages: one.damaged_pages + (other?.damaged_pages ?? 0),
    unchecked_pages,
  };
}

/** The remedy for the commonest reason. */
export function remedyFor(unchecked: PageCounts): string {
  const [commonest] = Object.keys(unchecked).sort((one, other) => unchecked[other] - unchecked[one]);
  return REMEDIES[commonest] ?? 'Have the database write its pages out, check that the agent runs, and verify again.';
}

/** A sentence if the run checked under half of the pages, or found none. */
export function coverageProblem(coverage: Coverage): string | undefined {
  const { gone: _, ...reasons } = coverage.unchecked_pages;
  const checked = coverage.good_pages + coverage.damaged_pages;
  const all = Object.values(reasons).reduce((sum, count) => sum + count, checked);
  if (all + coverage.empty_pages === 0) return 'Verify found no page to check.';
  return 2 * checked < all
    ? `Verify could check only ${checked.toLocaleString('en')} of ${all.toLocaleString('en')} pages.`
    : undefined;
}
