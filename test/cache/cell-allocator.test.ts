import { expect, test } from 'vitest';
import { Random } from '../../src/base/random.js';
import { CellAllocator } from '../../src/cache/ssd/cell-allocator.js';

function emptyCells(count, blockCells) {
  const cells = new CellAllocator(count, blockCells);
  // A device this small is searched without a pause.
  void cells.findFreeCells(async () => {});
  return cells;
}

test('an empty device fills from its start, and a hole is filled before a longer one is cut', () => {
  const cells = emptyCells(4000, 1);
  expect([2, 2, 1, 3, 4].map((length) => cells.take(length))).toEqual([0, 2, 4, 5, 8]);
  cells.free(0, 2);
  cells.free(4, 1);
  expect([1, 2].map((length) => cells.take(length))).toEqual([4, 0]);
});

test.each([1, 2, 4])(
  'with %i cells to a block, slots never overlap, and none is refused that would fit',
  (blockCells) => {
    const count = 515 * blockCells;
    const [random, cells, owned, slots] = [new Random(1), emptyCells(count, blockCells), new Uint8Array(count), []];
    const holes = () =>
      Array.from({ length: count / 4 + 1 }, (_, group) =>
        owned
          .subarray(4 * group, 4 * group + 4)
          .join('')
          .split('1'),
      ).flat();
    for (let step = 0; step < 4000; step++) {
      if (slots.length > 0 && random.chance(0.35)) {
        const [[slot, length]] = slots.splice(random.below(slots.length), 1);
        cells.free(slot, length);
        owned.fill(0, slot, slot + length);
        continue;
      }
      const length = 1 + random.below(4);
      const slot = cells.take(length);
      if (slot < 0) {
        if (step % 8 === 0) expect(holes().some((hole) => hole.length >= length)).toBe(false);
        continue;
      }
      expect([(slot % 4) + length <= 4, owned.subarray(slot, slot + length).join('')]).toEqual([
        true,
        '0'.repeat(length),
      ]);
      owned.fill(1, slot, slot + length);
      slots.push([slot, length]);
    }
    expect(cells.freeBlocks).toBe(holes().reduce((sum, hole) => sum + Math.floor(hole.length / blockCells), 0));
  },
);
