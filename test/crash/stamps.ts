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

/** For where the bytes themselves matter. `fillWithStamps` takes these in place of stamps. */
export function sectorsIn(bytes) {
  const copy = new Uint8Array(bytes);
  return Array.from({ length: bytes.length / SECTOR }, (_, sector) =>
    copy.subarray(sector * SECTOR, (sector + 1) * SECTOR),
  );
}

export function fillWithStamps(bytes, stampOf) {
  const words = wordsOf(bytes);
  for (let sector = 0; sector * WORDS < words.length; sector++) {
    const stamp = stampOf(sector);
    if (typeof stamp === 'number') words.fill(stamp, sector * WORDS, (sector + 1) * WORDS);
    else bytes.set(stamp, sector * SECTOR);
  }
}
