import { KIB, SECTOR_BYTES } from '../../base/units.js';
import { type BinaryFormat, readUint64, recordStarts } from '../binary-reader.js';
import { LARGEST_VOLUME_BYTES } from '../collector.js';
import { BadRecord } from '../fields.js';

const RECORD_BYTES = 24;
const SECONDS_AT = 0;
const ID_AT = 4;
const LENGTH_AT = 12;
const NEXT_USE_AT = 16;

/** The number of the next request for the same id, or for "never" a small negative number or the largest int64. */
function hasNextUse(bytes: Buffer, start: number): boolean {
  const [low, high] = [0, 4].map((at) => bytes.readInt32LE(start + NEXT_USE_AT + at));
  if (high === -1 || high === 0x7fffffff) return low === -1 || low === -2;
  return high >= 0 && high < 2 ** 8 && (high > 0 || low !== 0);
}

/**
 * The format does not say, and converters have used blocks, sectors and bytes. In the right unit, most requests start
 * where another ends. With no such sign it is a block, so that no two ids share one.
 */
function likeliestUnitBytes(head: Buffer): number {
  const requests = recordStarts(head, RECORD_BYTES)
    .map((start) => ({ id: readUint64(head, start + ID_AT), lengthBytes: head.readUInt32LE(start + LENGTH_AT) }))
    .filter(({ lengthBytes }) => lengthBytes > 0 && lengthBytes % SECTOR_BYTES === 0);
  const ids = [...new Set(requests.map(({ id }) => id))].sort((a, b) => a - b);
  const nextIds = new Map(ids.map((id, index) => [id, ids[index + 1]]));
  const countJoins = (unitBytes: number): number =>
    requests.filter(({ id, lengthBytes }) => nextIds.get(id) === id + lengthBytes / unitBytes).length;
  return [4 * KIB, SECTOR_BYTES, 1].reduce((best, unit) => (countJoins(unit) > countJoins(best) ? unit : best));
}

/** libCacheSim's format. It does not tell writes from reads, so all are reads, and an object's id is its address. */
export const oracleGeneral: BinaryFormat = {
  recognises(head): boolean {
    const starts = recordStarts(head, RECORD_BYTES, 64);
    return starts.length > 0 && starts.every((start) => hasNextUse(head, start));
  },
  unitBytes: likeliestUnitBytes,
  parser(_head, out, unitBytes) {
    out.catalogue.warnings.push('oracleGeneral traces do not mark writes, so every request counts as a read.');
    return {
      recordBytes: RECORD_BYTES,
      record(bytes, start): void {
        const id = readUint64(bytes, start + ID_AT);
        if (id > LARGEST_VOLUME_BYTES) throw new BadRecord('its id is a hash, not the address of a block');
        const timeMs = bytes.readUInt32LE(start + SECONDS_AT) * 1000;
        out.add(out.volume('0'), 'read', id * unitBytes, bytes.readUInt32LE(start + LENGTH_AT), timeMs);
      },
    };
  },
};
