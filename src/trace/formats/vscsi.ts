import { SECTOR_BYTES } from '../../base/units.js';
import type { Operation } from '../../cache/volume/request.js';
import { type BinaryFormat, readUint64, recordStarts } from '../binary-reader.js';
import { BadRecord } from '../fields.js';

/** Where each little-endian field lies in a record of VMware's vscsiStats. */
interface RecordLayout {
  readonly version: number;
  readonly recordBytes: number;
  readonly versionAt: number;
  readonly opcodeAt: number;
  readonly lengthAt: number;
}

const LAYOUTS: readonly RecordLayout[] = [
  { version: 1, recordBytes: 32, versionAt: 15, opcodeAt: 12, lengthAt: 4 },
  { version: 2, recordBytes: 40, versionAt: 3, opcodeAt: 0, lengthAt: 8 },
];
const SECTOR_AT = 16;
const MICROSECONDS_AT = 24;

/** SCSI's READ, WRITE and SYNCHRONIZE CACHE in their several sizes. Other commands move no blocks. */
const OPCODES = new Map<number, Operation>([
  ...[0x08, 0x28, 0xa8, 0x88].map((opcode) => [opcode, 'read'] as const),
  ...[0x0a, 0x2a, 0xaa, 0x8a].map((opcode) => [opcode, 'write'] as const),
  ...[0x35, 0x91].map((opcode) => [opcode, 'flush'] as const),
]);

function fits(bytes: Buffer, start: number, layout: RecordLayout): boolean {
  return bytes[start + layout.versionAt] === layout.version && bytes[start + layout.opcodeAt + 1] === 0;
}

function layoutOf(head: Buffer): RecordLayout | undefined {
  return LAYOUTS.find((layout) => {
    const starts = recordStarts(head, layout.recordBytes, 8);
    return starts.length > 0 && starts.every((start) => fits(head, start, layout));
  });
}

export const vscsi: BinaryFormat = {
  recognises: (head) => layoutOf(head) !== undefined,
  unitBytes: () => SECTOR_BYTES,
  parser(head, out, unitBytes) {
    const layout = layoutOf(head) ?? LAYOUTS[0];
    return {
      recordBytes: layout.recordBytes,
      record(bytes, start): void {
        if (!fits(bytes, start, layout)) throw new BadRecord(`it is not a version ${layout.version} record`);
        const operation = OPCODES.get(bytes[start + layout.opcodeAt]);
        const timeMs = readUint64(bytes, start + MICROSECONDS_AT) / 1000;
        if (operation === 'flush') out.flush(out.volume('0'), timeMs);
        else if (operation) {
          const offsetBytes = readUint64(bytes, start + SECTOR_AT) * unitBytes;
          out.add(out.volume('0'), operation, offsetBytes, bytes.readUInt32LE(start + layout.lengthAt), timeMs);
        }
      },
    };
  },
};
