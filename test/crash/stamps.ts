export const SECTOR = 512;
const WORDS = SECTOR / 4;

/* A sector is one 32-bit stamp, repeated. That is enough to tell every write of every sector apart. */

function wordsOf(bytes) {
  return new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
}

export function stampsIn(bytes) {
  const words = wordsOf(bytes);
  return Array.from({ length: bytes.length / SECTOR }, (_, sector) => words[sector * WORDS]);
}

export function fillWithStamps(bytes, stampOf) {
  const words = wordsOf(bytes);
  for (let sector = 0; sector * WORDS < words.length; sector++) {
    words.fill(stampOf(sector), sector * WORDS, (sector + 1) * WORDS);
  }
}
