import { expect, test } from 'vitest';
import { Random } from '../../../src/base/random.js';
import { IndexHeap } from '../../../src/base/structures/index-heap.js';
import { IndexLists } from '../../../src/base/structures/index-list.js';
import { KeyIndex } from '../../../src/base/structures/key-index.js';
import { KeyQueues } from '../../../src/base/structures/key-queues.js';

test('index lists keep the order that arrays do', () => {
  const random = new Random(1);
  const lists = new IndexLists(20, 3);
  let model: number[][] = [[], [], []];
  for (let step = 0; step < 2000; step++) {
    const [index, list, action] = [random.below(20), random.below(3), random.below(4)];
    if (action === 0) expect(lists.popOldest(list)).toBe(model[list].shift() ?? -1);
    else {
      model = model.map((members) => members.filter((member) => member !== index));
      if (action === 1) lists.remove(index);
      else {
        lists.pushNewest(index, list);
        model[list].push(index);
      }
    }
    const members = model[list];
    expect([lists.size(list), lists.oldest(list), lists.newest(list), lists.listOf(index)]).toEqual([
      members.length,
      members[0] ?? -1,
      members.at(-1) ?? -1,
      model.findIndex((others) => others.includes(index)),
    ]);
  }
});

test('the heap yields the lowest priority as priorities change', () => {
  const random = new Random(2);
  const heap = new IndexHeap(50);
  const model = new Map<number, number>();
  for (let step = 0; step < 5000; step++) {
    const [index, action] = [random.below(50), random.below(5)];
    if (action === 0) {
      const lowest = [...model].sort((one, other) => one[1] - other[1])[0]?.[0] ?? -1;
      expect(heap.pop()).toBe(lowest);
      model.delete(lowest);
    } else if (action === 1) {
      heap.remove(index);
      model.delete(index);
    } else {
      model.set(index, random.next());
      heap.set(index, model.get(index) as number);
    }
  }
});

test('full key queues drop the oldest of the longest, and reuse freed slots first', () => {
  const queues = new KeyQueues(3, 2);
  const big = 2 ** 47;
  queues.push(big, 0);
  queues.push(1, 1);
  queues.push(2, 1);
  queues.push(3, 0);
  expect([big, 1, 2, 3].map((key) => queues.find(key) >= 0)).toEqual([true, false, true, true]);
  const freed = queues.delete(2);
  expect(queues.push(4, 1)).toBe(freed);
  expect([queues.size(0), queues.size(1), queues.delete(2)]).toEqual([2, 1, -1]);
});

test('an index built in ranges finds and removes exactly their entries', () => {
  const keys = Float64Array.from({ length: 10_000 }, (_, entry) => 2 ** 40 + entry * 7);
  const index = new KeyIndex(keys);
  for (let entry = 1; entry < keys.length; entry += 3) index.addRange(entry, Math.min(entry + 2, keys.length));
  for (let entry = 1; entry < keys.length; entry += 3) index.remove(entry);
  expect(Array.from(keys, (key) => index.find(key))).toEqual(
    Array.from(keys, (_, entry) => (entry % 3 === 2 ? entry : -1)),
  );
});
