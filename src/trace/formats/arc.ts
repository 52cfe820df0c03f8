import { KIB } from '../../base/units.js';
import { BLANKS } from '../fields.js';
import { countNumbers, type TextFormat } from '../text-format.js';

/** The traces of Megiddo and Modha's ARC paper. They hold reads only, and an address is one cache page. */
export const arc: TextFormat = {
  layout: 'PAGE PAGES IGNORED NUMBER',
  delimiters: [BLANKS],
  unitBytes: 4 * KIB,
  recognises: (fields) => fields.count === 4 && countNumbers(fields) === 4,
  parser: ({ out, unitBytes }) => ({
    line(fields): void {
      fields.expect(4);
      const offsetBytes = fields.integer(0, 'page') * unitBytes;
      out.add(out.volume('0'), 'read', offsetBytes, fields.integer(1, 'page count') * unitBytes, 0);
    },
  }),
};
