import { SECTOR_BYTES } from '../../base/units.js';
import { BadRecord, BLANKS, quoted } from '../fields.js';
import { countNumbers, type TextFormat } from '../text-format.js';

/** DiskSim writes milliseconds with a fraction; MQSim and its kin write whole nanoseconds. */
const FRACTIONAL_TIME = /^[ \t]*\d+[.,]\d+[ \t]+\d/m;

export const disksim: TextFormat = {
  layout: 'TIME DEVICE SECTOR SECTORS FLAGS (1 to read, 0 to write)',
  delimiters: [BLANKS],
  unitBytes: SECTOR_BYTES,
  recognises: (fields) => fields.count === 5 && countNumbers(fields) === 5,
  parser({ out, unitBytes, head }) {
    const ticksPerMs = FRACTIONAL_TIME.test(head) ? 1 : 1e6;
    return {
      line(fields): void {
        fields.expect(5);
        const flags = fields.word(4);
        if (!/^(0x)?[\da-f]{1,8}$/i.test(flags)) throw new BadRecord(`the flags ${quoted(flags)} are not a number`);
        out.add(
          out.volume(String(fields.integer(1, 'device'))),
          Number.parseInt(flags, 16) & 1 ? 'read' : 'write',
          fields.integer(2, 'sector') * unitBytes,
          fields.integer(3, 'sector count') * unitBytes,
          fields.decimal(0, 'time') / ticksPerMs,
        );
      },
    };
  },
};
