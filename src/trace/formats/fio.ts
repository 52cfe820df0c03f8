import type { Operation } from '../../cache/volume/request.js';
import { BadRecord, BLANKS, type Fields } from '../fields.js';
import type { TextFormat } from '../text-format.js';

const SIGNATURE = /^fio\s+version\s+(\d+)\s+iolog$/i;
const ACTIONS = new Map<string, Operation | 'wait'>([
  ['read', 'read'],
  ['write', 'write'],
  ['sync', 'flush'],
  ['datasync', 'flush'],
  ['sync_file_range', 'flush'],
  ['trim', 'trim'],
  ['wait', 'wait'],
]);
const FILE_ACTIONS = new Set(['add', 'open', 'close']);

function versionOf(fields: Fields): string | undefined {
  return SIGNATURE.exec(fields.span(0, 3))?.[1];
}

function isRequest(fields: Fields): boolean {
  return fields.count >= 4 && ACTIONS.has(fields.word(fields.count - 3).toLowerCase());
}

/** fio's iolog, versions 2 and 3. Lines are read from the right, since a file's name may hold blanks. */
export const fio: TextFormat = {
  layout: '[MICROSECONDS] FILE read|write|sync|datasync|trim|wait OFFSET BYTES',
  delimiters: [BLANKS],
  recognises: (fields) =>
    versionOf(fields) !== undefined ||
    (fields.count <= 5 && isRequest(fields) && fields.startsWithDigit(fields.count - 2)),
  isPreamble: (fields) => !versionOf(fields) && !isRequest(fields) && !fields.startsWithDigit(fields.count - 2),
  parser({ out }) {
    let timed: boolean | undefined;
    let waitedMs = 0;
    return {
      line(fields): void {
        const last = fields.count - 1;
        if (!fields.startsWithDigit(last)) {
          const version = versionOf(fields);
          if (version && version !== '2' && version !== '3') throw new BadRecord('only versions 2 and 3 are known');
          if (version) timed = version === '3';
          if (version || FILE_ACTIONS.has(fields.word(last).toLowerCase())) return;
        }
        // An excerpt may lack the first line.
        timed ??= fields.count > 4 && fields.startsWithDigit(0);
        fields.expect(timed ? 5 : 4, Number.POSITIVE_INFINITY);
        const action = fields.choice(last - 2, 'action', ACTIONS);
        const offset = fields.integer(last - 1, 'offset');
        const lengthBytes = fields.integer(last, 'length');
        if (action === 'wait') {
          waitedMs += offset / 1000;
          return;
        }
        const volume = out.volume(fields.span(timed ? 1 : 0, last - 3));
        const timeMs = timed ? fields.decimal(0, 'time') / 1000 : waitedMs;
        if (action === 'flush') out.flush(volume, timeMs);
        else out.add(volume, action, offset, lengthBytes, timeMs);
      },
    };
  },
};
