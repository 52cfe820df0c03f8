import { messageOf, UserError } from '../base/errors.js';
import { BLOCKS_PER_VOLUME, MAX_VOLUMES } from '../base/io/block-key.js';
import { type Columns, DIRTY, gapBytesOf, MAPPED } from './columns.js';
import { areWellFormed } from './records.js';
import { blockCellsOf, cellsOf, GROUP_CELLS, isShape } from './shape.js';
import type { Geometry, JournalBatch } from './store.js';

/*
 * Checksums show that a mapping is what was stored, not that it makes sense. One that contradicts itself would have
 * the engine serve an old copy of a block, or write over a slot that is in use.
 */

const END_KEY = MAX_VOLUMES * BLOCKS_PER_VOLUME;

export const DAMAGE_REMEDY =
  'The cache may hold writes that the volumes lack. See docs/recovery.md before you format it again.';

class MappingDamage extends UserError {
  readonly code = 'DAMAGED';

  constructor(readonly reason: string) {
    super(`The mapping is damaged: ${reason}.`, DAMAGE_REMEDY);
  }
}

export function damaged(reason: string): MappingDamage {
  return new MappingDamage(reason);
}

export function isDamage(code: string | undefined): boolean {
  return /^(DAMAGED|SQLITE_(CORRUPT|NOTADB|ERROR))/.test(code ?? '');
}

export function reasonOf(error: unknown): string {
  return error instanceof MappingDamage ? error.reason : messageOf(error);
}

export function checkBatch({ sequence, trustedSequence, records }: JournalBatch, blockBytes: number): void {
  if (trustedSequence >= sequence || !areWellFormed(records, gapBytesOf(blockBytes))) {
    throw damaged(`journal batch ${sequence} makes no sense`);
  }
}

/** Whether such a slot can exist. */
export function isSlot(slot: number, shape: number, blockCells: number, slots: number): boolean {
  const cells = cellsOf(shape, blockCells);
  return isShape(shape, blockCells) && slot + cells <= slots * blockCells && (slot & 3) + cells <= GROUP_CELLS;
}

export function checkEntries(
  { states, slots, shapes, keys }: Columns,
  count: number,
  geometry: Geometry,
  belongs: (key: number) => boolean,
): void {
  const blockCells = blockCellsOf(geometry.blockBytes);
  for (let entry = 0; entry < count; entry++) {
    const key = keys[entry];
    const isKey = key >= 0 && key < END_KEY && Math.floor(key) === key && belongs(key);
    if (
      !isKey ||
      (states[entry] & ~DIRTY) !== MAPPED ||
      !isSlot(slots[entry], shapes[entry], blockCells, geometry.slots)
    ) {
      throw damaged(`the entry for key ${key} makes no sense`);
    }
  }
}
