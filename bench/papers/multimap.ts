// Shao, Schlosser, Papadomanolakis, Schindler, Ailamaki and Ganger, "MultiMap", sections 4.2 and 5.3.
import { Random } from '../../src/base/random.js';
import { mapValues, type Row } from '../harness/benchmark.js';
import { ATLAS_10K3, Platter, runsOf } from './platter.js';

/** The paper's chunk has 259 cells a side. A power of two lets the curves fill it. */
const BITS = 8;
const SIDE = 2 ** BITS;
/** The paper's D: how many tracks count as adjacent. */
const ADJACENT_TRACKS = 128;
const QUERIES = 15;

type Cell = readonly number[];
type Layout = (cell: Cell) => number;

/** Figure 5. `adjacent` gives the block that can be read next, so many tracks on, without waiting for the platter. */
export function multiMapSector(
  cell: Cell,
  cube: readonly number[],
  startSector: number,
  trackSectors: number,
  adjacent: (sector: number, tracks: number) => number,
): number {
  let sector = startSector - (startSector % trackSectors) + ((startSector + cell[0]) % trackSectors);
  for (let dimension = 1, step = 1; dimension < cell.length; step *= cube[dimension++]) {
    for (let taken = 0; taken < cell[dimension]; taken++) sector = adjacent(sector, step);
  }
  return sector;
}

export function zOrder(cell: Cell, bits = BITS): number {
  let index = 0;
  for (let bit = bits - 1; bit >= 0; bit--) for (const value of cell) index = 2 * index + ((value >> bit) & 1);
  return index;
}

/** By Skilling's transform, after which the bits interleave as in Z-order. */
export function hilbertOrder(cell: Cell, bits = BITS): number {
  const axes = [...cell];
  for (let high = 1 << (bits - 1); high > 1; high >>= 1) {
    for (let axis = 0; axis < axes.length; axis++) {
      const swapped = axes[axis] & high ? 0 : (axes[0] ^ axes[axis]) & (high - 1);
      axes[0] ^= axes[axis] & high ? high - 1 : swapped;
      axes[axis] ^= swapped;
    }
  }
  for (let axis = 1; axis < axes.length; axis++) axes[axis] ^= axes[axis - 1];
  let flip = 0;
  for (let high = 1 << (bits - 1); high > 1; high >>= 1) if (axes[axes.length - 1] & high) flip ^= high - 1;
  return zOrder(
    axes.map((value) => value ^ flip),
    bits,
  );
}

/** Two basic cubes lie side by side on the tracks. */
function multiMap(): Layout {
  const platter = new Platter(ATLAS_10K3);
  const delaySectors = platter.seekSectors(ADJACENT_TRACKS);
  const adjacent = (sector: number, tracks: number): number => platter.sectorAfter(sector, tracks, delaySectors);
  return ([x, y, z]) => {
    const start = Math.floor(y / ADJACENT_TRACKS) * SIDE;
    const cell = [x, y % ADJACENT_TRACKS, z];
    return multiMapSector(cell, [SIDE, ADJACENT_TRACKS, SIDE], start, ATLAS_10K3.trackSectors, adjacent);
  };
}

/** The mean time for each cell of a box of this shape, at random places. */
function cellMs(layout: Layout, shape: Cell, queries: number): number {
  const [platter, random] = [new Platter(ATLAS_10K3), new Random(1)];
  const cells = shape[0] * shape[1] * shape[2];
  let totalMs = 0;
  for (let query = 0; query < queries; query++) {
    const [x, y, z] = shape.map((length) => random.below(SIDE - length + 1));
    const sectors = Array.from({ length: cells }, (_, index) => {
      const row = Math.floor(index / shape[0]);
      return layout([x + (index % shape[0]), y + (row % shape[1]), z + Math.floor(row / shape[1])]);
    });
    totalMs += platter.batchMs(runsOf(sectors));
  }
  return totalMs / queries / cells;
}

export async function multiMapPaper(): Promise<Row[]> {
  const layouts: Record<string, Layout> = {
    'row-major': ([x, y, z]) => x + SIDE * (y + SIDE * z),
    'Z-order': (cell) => zOrder(cell),
    Hilbert: (cell) => hilbertOrder(cell),
    MultiMap: multiMap(),
  };
  const beamsMs = (...shapes: Cell[]): Record<string, number[]> =>
    mapValues(layouts, (layout) => [
      shapes.reduce((sum, shape) => sum + cellMs(layout, shape, QUERIES), 0) / shapes.length,
    ]);
  const across = beamsMs([1, SIDE, 1], [1, 1, SIDE]);
  // Cubes of 0.01%, 0.1% and 1% of the cells.
  const rangesMs = mapValues(layouts, (layout) => [12, 26, 55].map((side) => cellMs(layout, [side, side, side], 3)));
  const { 'row-major': plainMs, ...othersMs } = rangesMs;
  return [
    {
      measure: 'MultiMap: a beam along the first dimension',
      unit: 'modelled ms a cell',
      samples: {
        ...beamsMs([SIDE, 1, 1]),
        'published row-major': [0.035],
        'published Z-order': [2.4],
        'published Hilbert': [2],
      },
    },
    {
      measure: 'MultiMap: beams along the other dimensions',
      unit: "times MultiMap's time",
      samples: {
        ...mapValues(across, ([ms]) => [ms / across.MultiMap[0]]),
        'published row-major': [1.62, 3.14],
        'published curves': [1.25, 1.35],
      },
    },
    {
      measure: 'MultiMap: the best gain on ranges of 0.01% to 1%',
      unit: 'times as fast as in row-major order',
      samples: {
        ...mapValues(othersMs, (times) => [Math.max(...times.map((ms, size) => plainMs[size] / ms))]),
        'published Z-order': [1.54],
        'published Hilbert': [1.11],
        'published MultiMap': [3.46],
      },
    },
  ];
}
