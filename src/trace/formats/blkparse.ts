import { SECTOR_BYTES } from '../../base/units.js';
import type { Operation } from '../../cache/volume/request.js';
import { BadRecord, BLANKS, type Fields, quoted } from '../fields.js';
import type { TextFormat } from '../text-format.js';

const DEVICE = /^\d+,\d+$/;
/** Lines of the closing statistics. A section's title, such as `CPU0 (sdb):` or `postgres (700)`, ends in brackets. */
const SUMMARY = /^(Reads?|PC|IO|Allocation|Dispatch|Completion|Throughput|Events|Skips:|Input)\s|\):?$/;
/** A flush ahead of the request, the request itself, and forced unit access. */
const RWBS = /^(F?)([RWDEN]|(?<=F))(F?)[A-Z]*$/;
const OPERATIONS: Record<string, Operation | undefined> = { R: 'read', W: 'write', D: 'trim', E: 'trim' };
/** Queued, issued, inserted, completed. A request shows once at each stage, so only one stage may count. */
const STAGES = ['Q', 'D', 'I', 'C'];

/** Traces are often filtered down to one stage. */
function stageToCount(head: string): string {
  return STAGES.find((stage) => new RegExp(`\\d\\s+${stage}\\s+[A-Z]+\\s`).test(head)) ?? STAGES[0];
}

/** Empty flushes and SCSI commands have a process name or a command block where others have `SECTOR + COUNT`. */
function hasNoSectors(fields: Fields): boolean {
  return /^[[(]/.test(fields.word(7)) || /^[[(]/.test(fields.word(8));
}

/** The default output of blkparse. */
export const blkparse: TextFormat = {
  layout: 'MAJOR,MINOR CPU SEQUENCE SECONDS PID ACTION RWBS SECTOR + SECTORS [PROCESS]',
  delimiters: [BLANKS],
  unitBytes: SECTOR_BYTES,
  recognises: (fields) => fields.count >= 7 && DEVICE.test(fields.word(0)) && /^[a-z]{1,2}$/i.test(fields.word(5)),
  parser({ out, unitBytes, head }) {
    const stage = stageToCount(head);
    return {
      line(fields): void {
        const device = fields.word(0);
        if (!DEVICE.test(device)) {
          if (SUMMARY.test(fields.span(0, fields.count - 1))) return;
          throw new BadRecord(`the device ${quoted(device)} is not MAJOR,MINOR`);
        }
        fields.expect(7, Number.POSITIVE_INFINITY);
        if (fields.word(5) !== stage) return;
        const flags = RWBS.exec(fields.word(6));
        if (!flags) throw new BadRecord(`the flags ${quoted(fields.word(6))} name no operation`);
        const volume = out.volume(device);
        const timeMs = fields.decimal(3, 'time') * 1000;
        if (flags[1]) out.flush(volume, timeMs);
        const operation = OPERATIONS[flags[2]];
        if (!operation || hasNoSectors(fields)) return;
        const offsetBytes = fields.integer(7, 'sector') * unitBytes;
        out.add(volume, operation, offsetBytes, fields.integer(9, 'sector count') * unitBytes, timeMs);
        if (flags[3]) out.flush(volume, timeMs);
      },
    };
  },
};
