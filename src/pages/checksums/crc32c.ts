const REFLECTED_POLYNOMIAL = 0x82f63b78;

/** Row `n` advances a byte's remainder over `n` further zero bytes, so that eight bytes are taken at once. */
const TABLE = new Int32Array(8 * 256);
for (let byte = 0; byte < 256; byte++) {
  let remainder = byte;
  for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? REFLECTED_POLYNOMIAL : 0);
  TABLE[byte] = remainder;
}
for (let index = 256; index < TABLE.length; index++) {
  TABLE[index] = (TABLE[index - 256] >>> 8) ^ TABLE[TABLE[index - 256] & 0xff];
}

/** Castagnoli's CRC, which InnoDB uses and Node lacks. */
export function crc32c(view: DataView, start: number, end: number): number {
  let crc = -1;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    const low = crc ^ view.getInt32(at, true);
    const high = view.getInt32(at + 4, true);
    crc =
      TABLE[0x700 + (low & 0xff)] ^
      TABLE[0x600 + ((low >>> 8) & 0xff)] ^
      TABLE[0x500 + ((low >>> 16) & 0xff)] ^
      TABLE[0x400 + (low >>> 24)] ^
      TABLE[0x300 + (high & 0xff)] ^
      TABLE[0x200 + ((high >>> 8) & 0xff)] ^
      TABLE[0x100 + ((high >>> 16) & 0xff)] ^
      TABLE[high >>> 24];
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ TABLE[(crc ^ view.getUint8(at)) & 0xff];
  return ~crc >>> 0;
}
