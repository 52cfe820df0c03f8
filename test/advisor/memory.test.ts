import { expect, test } from 'vitest';
import { memoryAdvice } from '../../src/advisor/report/memory-text.js';

test.each([
  ['budget', 1, /in \[memory\] size/],
  ['budget', 3, /to the database/],
  ['sla', 1, /to the database/],
  ['knee', 2, /to the database/],
])('spare memory, for a size chosen by %s of %i where the knee is 2', (reason, cache_bytes, place) => {
  expect(memoryAdvice({ recommended: { reason, cache_bytes }, knee_bytes: 2 })).toMatch(place);
});
