import { expect, test } from 'vitest';
import { GIB, parseDurationMs, parseSize } from '../../src/base/units.js';

test.each([
  ['250ms', 0.25],
  ['5 MIN', 300],
  ['10 minutes', 600],
  ['1h30m', 5400],
  ['1.5 hrs', 5400],
  ['1 hour and 30 minutes', 5400],
  ['1 day, 2 secs', 86_402],
  ['2 weeks', 1_209_600],
])('%s is %d seconds', (text, seconds) => expect(parseDurationMs(text)).toBe(1000 * seconds));

test.each(['', '30', '1h30', '1,5h', '1 000s', '30m1h', '5m5m', '1 month', '-1s', '1h,'])('"%s" is no time', (text) => {
  expect(parseDurationMs(text)).toBeUndefined();
});

test.each(['2G', '2 GiB', '2 gigabytes', '2048 Mebibytes'])('%s is 2 GiB', (text) => {
  expect(parseSize(text)).toBe(2 * GIB);
});
