// Schindler, Schlosser, Shao, Ailamaki and Ganger, "Atropos", sections 3.2 and 5.4.
import { Random } from '../../src/base/random.js';
import type { Row } from '../harness/benchmark.js';
import { ATLAS_10K3, type Drive, Platter, type Run } from './platter.js';

const PAGE_SECTORS = 16;
/** The paper's table of 700 MB. */
const TABLE_TRACKS = 2000;
const RECORDS_READ = 2000;

/** The deepest quadrangle that is read in one turn, its block, and the sectors left over on each track. */
export function quadrangleOf({ trackSectors, skewSectors }: Drive): { depth: number; block: number; residue: number } {
  const depth = Math.ceil(trackSectors / skewSectors);
  const block = Math.floor((trackSectors + skewSectors) / depth - skewSectors);
  return { depth, block, residue: trackSectors % block };
}

/** A page is cut into `depth` groups of columns, each on its own track and one head switch after the last. */
export function pageInQuadrangle({ trackSectors }: Drive, depth: number, page: number): Run[] {
  const block = PAGE_SECTORS / depth;
  const width = Math.floor(trackSectors / block);
  const firstTrack = Math.floor(page / width) * depth;
  return Array.from({ length: depth }, (_, row) => ({
    sector: (firstTrack + row) * trackSectors + ((page + row) % width) * block,
    sectors: block,
  }));
}

/** Reads the tracks that hold the first of `depth` groups of columns. A depth of 1 is row-major order. */
function columnScanMs(depth: number): number {
  const platter = new Platter(ATLAS_10K3);
  const { trackSectors } = ATLAS_10K3;
  let totalMs = 0;
  for (let track = 0; track < TABLE_TRACKS; track += depth) {
    totalMs += platter.readMs({ sector: track * trackSectors, sectors: trackSectors });
  }
  return totalMs;
}

function recordsMs(depth: number): number {
  const [platter, random] = [new Platter(ATLAS_10K3), new Random(1)];
  const pages = TABLE_TRACKS * Math.floor(ATLAS_10K3.trackSectors / PAGE_SECTORS);
  let totalMs = 0;
  for (let read = 0; read < RECORDS_READ; read++) {
    totalMs += platter.batchMs(pageInQuadrangle(ATLAS_10K3, depth, random.below(pages)));
  }
  return totalMs;
}

export async function atropos(): Promise<Row[]> {
  return [
    {
      measure: 'Atropos: a scan of a quarter of the columns',
      unit: 'times as fast as in row-major order',
      samples: { 'depth 4': [columnScanMs(1) / columnScanMs(4)], 'published, TPC-H query 6': [4] },
    },
    {
      measure: 'Atropos: random whole records',
      unit: 'times as slow as in row-major order',
      samples: {
        'depth 2': [recordsMs(2) / recordsMs(1)],
        'published, depth 2': [6.56 / 5.76],
        'depth 4': [recordsMs(4) / recordsMs(1)],
        'published, depth 4': [8.32 / 5.76],
      },
    },
  ];
}
