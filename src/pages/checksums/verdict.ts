/** `torn`: its two ends are of different versions. `misplaced`: it is intact, but another page. */
const PAGE_FAULTS = ['checksum', 'torn', 'misplaced'] as const;
export type PageFault = (typeof PAGE_FAULTS)[number];

/** Why a page can be called neither good nor bad. */
export type Uncheckable = 'checksums_off' | 'encrypted' | 'fscrypt' | 'compressed' | 'unknown_format';

/** What a hint gives as `unreadable` if the filesystem encrypts every byte of the file, its header too. */
export const UNDER_FSCRYPT = 'it is encrypted by fscrypt';

/** An `empty` page is all zeros: the database has made room for it, and not written it yet. */
export type Verdict = 'good' | 'empty' | PageFault | Uncheckable;

export function isFault(verdict: string): verdict is PageFault {
  return (PAGE_FAULTS as readonly string[]).includes(verdict);
}
