import { Random } from '../../src/base/random.js';

const WORDS = 'order customer shipped pending returned north south river street avenue gold silver'.split(' ');

/** Rows of numbers and words, which compress about as well as a table's: between 2 and 3 times. */
export function rowBytes(lengthBytes, seed = 1) {
  const random = new Random(seed);
  const bytes = Buffer.alloc(lengthBytes);
  for (let at = 0, id = seed * 1000; at < lengthBytes; id++) {
    const words = Array.from({ length: 4 }, () => random.pick(WORDS)).join(' ');
    at += bytes.write(`${id}\0\0\0\0${random.below(1e9)}-${random.below(1e6)}|${words}\0\0`, at, 'latin1');
  }
  return bytes;
}
