import { expect, test } from 'vitest';
import { beats } from '../../../src/advisor/placement/search.js';

const outcome = (policy, hdd_seconds) => ({ setup: { policy }, cost: { hdd_seconds } });

test.each([
  ['hybrid', 96, true],
  ['hybrid', 98, false],
  ['cac', 92, false],
  ['cac', 89, true],
])('against the plain default at 100 s, %s at %i s is advised: %s', (policy, seconds, isAdvised) => {
  expect(beats(outcome(policy, seconds), outcome('hybrid', 100))).toBe(isAdvised);
});
