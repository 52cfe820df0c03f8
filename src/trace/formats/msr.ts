import { CSV_DELIMITERS, READ_OR_WRITE, type TextFormat } from '../text-format.js';

const TICKS_PER_MS = 10_000;

/** Microsoft Research Cambridge's block traces. */
export const msr: TextFormat = {
  layout: 'TICKS,HOST,DISK,Read|Write,OFFSET,BYTES,TICKS_TAKEN',
  delimiters: CSV_DELIMITERS,
  recognises: (fields) => fields.count >= 6 && !fields.startsWithDigit(1) && /^(read|write)$/i.test(fields.word(3)),
  parser: ({ out }) => ({
    line(fields): void {
      fields.expect(7, Number.POSITIVE_INFINITY);
      out.add(
        out.volume(`${fields.word(1).toLowerCase()}_${fields.integer(2, 'disk')}`),
        fields.choice(3, 'operation', READ_OR_WRITE),
        fields.integer(4, 'offset'),
        fields.integer(5, 'length'),
        fields.decimal(0, 'time') / TICKS_PER_MS,
        fields.decimal(6, 'time taken') / TICKS_PER_MS,
      );
    },
  }),
};
