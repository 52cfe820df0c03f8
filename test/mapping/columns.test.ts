import { expect, test } from 'vitest';
import { geometryFor } from '../../src/config/geometry.js';
import { gapBytesOf, mostEntries } from '../../src/mapping/columns.js';

test.each([3.84e12, 7.68e12, 15.36e12])("the table for an SSD of %d bytes fits in Node 20's typed arrays", (bytes) => {
  const geometry = geometryFor(bytes);
  expect(mostEntries(geometry)).toBeGreaterThanOrEqual(geometry.slots);
  expect(mostEntries(geometry) * gapBytesOf(geometry.blockBytes)).toBeLessThanOrEqual(2 ** 32);
});
