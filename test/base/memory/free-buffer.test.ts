import { expect, test } from 'vitest';
import { freeBuffer } from '../../../src/base/memory/free-buffer.js';
import { MIB } from '../../../src/base/units.js';

test('a freed buffer gives its memory back without a collection', () => {
  const buffer = Buffer.alloc(256 * MIB, 1);
  const before = process.memoryUsage.rss();
  freeBuffer(buffer);
  expect(buffer.length).toBe(0);
  expect(before - process.memoryUsage.rss()).toBeGreaterThan(128 * MIB);
});
