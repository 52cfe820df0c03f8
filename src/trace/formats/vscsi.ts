import { UserError } from '../../base/errors.js';
import { SECTOR_BYTES } from '../../base/units.js';
import type { Operation } from '../../cache/types.js';
import type { Collector } from '../collector.js';
import { BadRecord } from '../fields.js';
import type { TraceRequest } from '../request.js';
import type { Source } from '../source.js';

/** Where each little-endian field lies in a record of VMware's vscsiStats. */
interface Layout {
  readonly version: number;
  readonly recordBytes: number;
  readonly versionAt: number;
  readonly opcodeAt: number;
  readonly lengthAt: number;
}

const LAYOUTS: readonly Layout[] = [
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

function fits(bytes: Buffer, start: number, layout: Layout): boolean {
  return bytes[start + layout.versionAt] === layout.version && bytes[start + layout.opcodeAt + 1] === 0;
}

function layoutOf(head: Buffer): Layout | undefined {
  return LAYOUTS.find((layout) => {
    const records = Math.min(8, Math.floor(head.length / layout.recordBytes));
    return records > 0 && Array.from({ length: records }).every((_, n) => fits(head, n * layout.recordBytes, layout));
  });
}

export function isVscsi(head: Buffer): boolean {
  return layoutOf(head) !== undefined;
}

function readUint64(bytes: Buffer, start: number): number {
  return bytes.readUInt32LE(start) + bytes.readUInt32LE(start + 4) * 2 ** 32;
}

export async function* readVscsi(
  source: Source,
  out: Collector,
  unitBytes = SECTOR_BYTES,
): AsyncGenerator<TraceRequest[]> {
  const layout = layoutOf(source.head) ?? LAYOUTS[0];
  let record = 1;
  let rest: Buffer = Buffer.alloc(0);
  try {
    for await (const chunk of source.chunks) {
      const bytes = Buffer.concat([rest, chunk]);
      let start = 0;
      for (; start + layout.recordBytes <= bytes.length; start += layout.recordBytes, record++) {
        if (!fits(bytes, start, layout)) throw new BadRecord(`it is not a version ${layout.version} record`);
        const operation = OPCODES.get(bytes[start + layout.opcodeAt]);
        const timeMs = readUint64(bytes, start + MICROSECONDS_AT) / 1000;
        if (operation === 'flush') out.flush(out.volume('0'), timeMs);
        else if (operation) {
          const offsetBytes = readUint64(bytes, start + SECTOR_AT) * unitBytes;
          out.add(out.volume('0'), operation, offsetBytes, bytes.readUInt32LE(start + layout.lengthAt), timeMs);
        }
      }
      rest = bytes.subarray(start);
      yield out.takeBatch();
    }
    if (rest.length > 0) throw new BadRecord(`it ends after ${rest.length} of ${layout.recordBytes} bytes`);
  } catch (error) {
    if (!(error instanceof BadRecord)) throw error;
    const problem = `Cannot read record ${record} of ${source.name} as vscsi: ${error.message}.`;
    throw new UserError(problem, 'Copy the file again, or name another format with --format.');
  }
}
