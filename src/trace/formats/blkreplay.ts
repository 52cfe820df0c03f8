import { SECTOR_BYTES } from '../../base/units.js';
import type { Operation } from '../../cache/volume/request.js';
import { isTitle, type TextFormat } from '../text-format.js';

const OPERATIONS = new Map<string, Operation>([
  ['r', 'read'],
  ['ra', 'read'],
  ['w', 'write'],
]);

/** The `.load` files of Thomas Schoebel-Theuer's blkreplay: free text, a line of headings, then the requests. */
export const blkreplay: TextFormat = {
  layout: 'SECONDS ; SECTOR ; SECTORS ; R|RA|W',
  delimiters: [';'],
  unitBytes: SECTOR_BYTES,
  recognises: (fields) =>
    /^start\s*;\s*sector$/i.test(fields.span(0, 1)) ||
    (/^\d+[.,]\d+$/.test(fields.word(0)) && OPERATIONS.has(fields.word(3).toLowerCase())),
  isPreamble: (fields) => fields.count === 1 || isTitle(fields),
  parser: ({ out, unitBytes }) => ({
    line(fields): void {
      fields.expect(4, Number.POSITIVE_INFINITY);
      out.add(
        out.volume('0'),
        fields.choice(3, 'operation', OPERATIONS),
        fields.integer(1, 'sector') * unitBytes,
        fields.integer(2, 'sector count') * unitBytes,
        fields.decimal(0, 'time') * 1000,
      );
    },
  }),
};
