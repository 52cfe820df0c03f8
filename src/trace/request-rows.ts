import { type Hint, KINDS, NO_HINT, WRITE_TYPES } from '../policies/hint.js';
import { OPERATIONS, type TraceRequest } from './request.js';

/** Requests at rest or on their way between processes are rows of this many doubles. */
export const ROW_DOUBLES = 6;
export const ROW_BYTES = ROW_DOUBLES * Float64Array.BYTES_PER_ELEMENT;

const RADIX = 16;

/** A hint as one number; 0 for `NO_HINT`. */
export function packHint(hint: Hint): number {
  if (hint === NO_HINT) return 0;
  const classes = (KINDS.indexOf(hint.kind) * RADIX + hint.priority) * RADIX + WRITE_TYPES.indexOf(hint.writeType);
  return hint.objectId * RADIX ** 3 + classes;
}

export function unpackHint(packed: number): Hint {
  if (packed === 0) return NO_HINT;
  const digit = (place: number): number => Math.floor(packed / RADIX ** place) % RADIX;
  const objectId = Math.floor(packed / RADIX ** 3);
  return { objectId, kind: KINDS[digit(2)], priority: digit(1), writeType: WRITE_TYPES[digit(0)] };
}

export function writeRow(rows: Float64Array, row: number, volume: number, request: Omit<TraceRequest, 'volume'>): void {
  const start = row * ROW_DOUBLES;
  rows[start] = volume * RADIX + OPERATIONS.indexOf(request.operation);
  rows[start + 1] = request.offsetBytes;
  rows[start + 2] = request.lengthBytes;
  rows[start + 3] = request.issuedMs;
  rows[start + 4] = request.completedMs ?? -1;
  rows[start + 5] = packHint(request.hint);
}

export function readRows(rows: Float64Array, count: number): TraceRequest[] {
  const requests: TraceRequest[] = [];
  for (let start = 0; start < count * ROW_DOUBLES; start += ROW_DOUBLES) {
    requests.push({
      volume: (rows[start] / RADIX) | 0,
      operation: OPERATIONS[(rows[start] | 0) % RADIX],
      offsetBytes: rows[start + 1],
      lengthBytes: rows[start + 2],
      issuedMs: rows[start + 3],
      completedMs: rows[start + 4] < 0 ? undefined : rows[start + 4],
      hint: unpackHint(rows[start + 5]),
    });
  }
  return requests;
}
