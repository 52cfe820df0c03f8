import { SECTOR_BYTES } from '../../base/units.js';
import { CSV_DELIMITERS, isReadOrWrite, READ_OR_WRITE, type TextFormat } from '../text-format.js';

/** The Storage Performance Council's format, as in the UMass repository. Further fields are allowed. */
export const spc: TextFormat = {
  layout: 'UNIT,SECTOR,BYTES,R|W,SECONDS',
  delimiters: CSV_DELIMITERS,
  unitBytes: SECTOR_BYTES,
  recognises: (fields) => fields.count >= 5 && /^\d+$/.test(fields.word(0)) && isReadOrWrite(fields.word(3)),
  isPreamble: (fields) => !fields.startsWithDigit(0) && !isReadOrWrite(fields.word(3)),
  parser: ({ out, unitBytes }) => ({
    line(fields): void {
      fields.expect(5, Number.POSITIVE_INFINITY);
      out.add(
        out.volume(String(fields.integer(0, 'unit'))),
        fields.choice(3, 'operation', READ_OR_WRITE),
        fields.integer(1, 'sector') * unitBytes,
        fields.integer(2, 'length'),
        fields.decimal(4, 'time') * 1000,
      );
    },
  }),
};
