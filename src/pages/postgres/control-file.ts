import { KIB } from '../../base/units.js';
import type { PageChecksum } from '../page-map.js';

export const CONTROL_FILE = 'global/pg_control';

/** PG_CONTROL_VERSION of PostgreSQL 10 to 18. */
const KNOWN_VERSIONS = [1002, 1100, 1201, 1300, 1700, 1800];
const VERSION_OFFSET = 8;
/** What comes before this constant differs between versions. The fields after it do not. */
const FLOAT_FORMAT = Buffer.from(Float64Array.of(1_234_567).buffer);
const AFTER_FLOAT = { pageBytes: 8, pagesPerSegment: 12, checksumVersion: 44 };
export const CONTROL_BYTES = 512;
const PAGE_SIZES = [1, 2, 4, 8, 16, 32].map((kib) => kib * KIB);

export interface Cluster {
  readonly pages: { readonly page_bytes: number; readonly checksum: PageChecksum; readonly unreadable?: string };
  readonly segmentBytes: number;
}

function unreadable(reason: string): Cluster {
  return { pages: { page_bytes: 8 * KIB, checksum: 'none', unreadable: reason }, segmentBytes: KIB ** 3 };
}

/** What the first `CONTROL_BYTES` of the control file say of all the cluster's pages. */
export function parseControlFile(control: Buffer): Cluster {
  const version = control.readUInt32LE(VERSION_OFFSET);
  const float = control.subarray(0, -AFTER_FLOAT.checksumVersion).indexOf(FLOAT_FORMAT);
  if (!KNOWN_VERSIONS.includes(version) || float < 0)
    return unreadable(`pg_control has the unknown version ${version}`);
  const [page_bytes, pagesPerSegment, checksumVersion] = Object.values(AFTER_FLOAT).map((offset) =>
    control.readUInt32LE(float + offset),
  );
  if (!PAGE_SIZES.includes(page_bytes)) return unreadable(`the page size, ${page_bytes} bytes, is unknown`);
  return {
    pages: { page_bytes, checksum: checksumVersion === 1 ? 'postgres' : 'none' },
    segmentBytes: pagesPerSegment * page_bytes,
  };
}
