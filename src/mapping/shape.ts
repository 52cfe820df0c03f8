import { KIB } from '../base/units.js';

/*
 * The SSD is cut into cells, each a whole number of physical sectors, so that no write can tear a neighbour. A slot is
 * up to four cells in a row, and is named by its first. An entry's shape says what its slot holds:
 *
 *   0            the block as it is
 *   1000 0000    nothing: the block is all zeroes, and has no slot
 *   01cc bbii    a pack of c + 1 cells: b + 1 blocks compressed together, of which this one has the index i
 */
export const PLAIN = 0;
export const ZEROES = 0x80;
const PACKED = 0x40;

/** Cells come in aligned groups of this many, and a slot lies within one group. */
export const GROUP_CELLS = 4;

export function cellBytesOf(blockBytes: number): number {
  return Math.max(4 * KIB, blockBytes / GROUP_CELLS);
}

/** The cells of a plain block. */
export function blockCellsOf(blockBytes: number): number {
  return blockBytes / cellBytesOf(blockBytes);
}

export function packedShape(cells: number, blocks: number, index: number): number {
  return PACKED | ((cells - 1) << 4) | ((blocks - 1) << 2) | index;
}

export function isPacked(shape: number): boolean {
  return (shape & PACKED) !== 0;
}

export function cellsOf(shape: number, blockCells: number): number {
  if (shape === PLAIN) return blockCells;
  return shape === ZEROES ? 0 : ((shape >> 4) & 3) + 1;
}

/** How many blocks were stored in the slot. */
export function blocksOf(shape: number): number {
  return ((shape >> 2) & 3) + 1;
}

export function indexOf(shape: number): number {
  return shape & 3;
}

export function isShape(shape: number, blockCells: number): boolean {
  if (shape === PLAIN || shape === ZEROES) return true;
  const plainCells = blocksOf(shape) * blockCells;
  const isSmaller = cellsOf(shape, blockCells) < plainCells && plainCells <= GROUP_CELLS;
  return shape >> 6 === 1 && isSmaller && indexOf(shape) < blocksOf(shape);
}

/** Where a block lies on the SSD, and how. */
export interface SlotLocation {
  readonly slot: number;
  readonly shape: number;
  /** Of all the slot's cells, as they are stored. */
  readonly checksum: number;
}
