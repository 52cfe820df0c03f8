import { SECTOR_BYTES } from '../../base/units.js';
import { CSV_DELIMITERS, READ_OR_WRITE, type TextFormat } from '../text-format.js';

/** The Storage Performance Council's format, as in the UMass repository. Further fields are allowed. */
export const spc: TextFormat = {
  layout: 'UNIT,SECTOR,BYTES,R|W,SECONDS',
  delimiters: CSV_DELIMITERS,
  unitBytes: SECTOR_BYTES,
  recognises: (fields) =>
    fields.count >= 5 && fields.startsWithDigit(1) && READ_OR_WRITE.has(fields.word(3).toLowerCase()),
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
