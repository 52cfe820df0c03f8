import { formatSize } from '../../base/units.js';
import { stripeBytes } from '../../devices/raid-geometry.js';
import type { KnownStripes } from '../volumes/volume-stripes.js';

const SOURCES = {
  config: 'the configuration',
  md: 'md',
  profile: 'its profile',
  kernel: "the kernel's I/O sizes",
  nbd: "the server's preferred block size",
};

/** A volume's stripes in `status --json`. */
export interface StripesReport {
  readonly source: KnownStripes['source'];
  readonly chunk_bytes: number;
  readonly data_disks: number;
  /** Null if the source does not tell. */
  readonly parity_disks: number | null;
  readonly offset_bytes: number;
}

export function stripesReport(stripes: KnownStripes): StripesReport {
  const { source } = stripes;
  return {
    source,
    chunk_bytes: stripes.chunkBytes,
    data_disks: stripes.dataDisks,
    parity_disks: source === 'kernel' || source === 'nbd' ? null : stripes.parityDisks,
    offset_bytes: stripes.offsetBytes,
  };
}

export function describeStripes({
  source,
  chunk_bytes,
  data_disks,
  parity_disks,
  offset_bytes,
}: StripesReport): string {
  const size = formatSize(stripeBytes({ chunkBytes: chunk_bytes, dataDisks: data_disks }));
  const chunks =
    data_disks > 1
      ? ` (${data_disks} chunks of ${formatSize(chunk_bytes)}${parity_disks ? `, and ${parity_disks} of parity` : ''})`
      : '';
  const start = offset_bytes > 0 ? `, and starts ${formatSize(offset_bytes)} into its array` : '';
  return `has stripes of ${size}${chunks}${start}, according to ${SOURCES[source]}`;
}
