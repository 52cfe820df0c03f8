import { Random } from '../../src/base/random.js';
import { Columns, DIRTY, MAPPED } from '../../src/mapping/columns.js';
import { DROP, DROP_IF_CLEAN, MARK_CLEAN, RecordWriter } from '../../src/mapping/records.js';
import { PLAIN, packedShape, ZEROES } from '../../src/mapping/shape.js';

function describe(columns, entry) {
  const { states, slots, checksums, shapes } = columns;
  return [states[entry], slots[entry], checksums[entry], shapes[entry], columns.gapsOf(entry)];
}

/** Random changes as batches 2 and up, for blocks of 8 KiB, and the entries that they leave, by key. */
export function changeAtRandom({ slots, blockBytes }, count) {
  const [random, writer, one, expected] = [new Random(1), new RecordWriter(), new Columns(1, blockBytes), new Map()];
  const batches = Array.from({ length: count }, (_, index) => {
    for (let change = 0; change < 20; change++) {
      const key = 2 ** 47 + random.below(400) * 700;
      const type = random.pick([DROP, MARK_CLEAN, DROP_IF_CLEAN, 'set', 'set']);
      const known = expected.get(key);
      if (type === 'set') {
        one.states[0] = random.pick([MAPPED, MAPPED | DIRTY]);
        one.keys[0] = key;
        one.slots[0] = 2 * random.below(slots);
        one.checksums[0] = random.below(2 ** 32);
        one.shapes[0] = random.pick([PLAIN, ZEROES, packedShape(2, 2, 1)]);
        one.setGaps(0, BigInt(random.below(2 ** 16)));
        writer.set(one, 0);
        expected.set(key, describe(one, 0));
        continue;
      }
      writer.short(type, key);
      if (type === DROP || (type === DROP_IF_CLEAN && known?.[0] === MAPPED)) expected.delete(key);
      if (type === MARK_CLEAN && known) known[0] = MAPPED;
    }
    return { sequence: index + 2, trustedSequence: index + 1, records: writer.take() };
  });
  return { batches, expected };
}

export async function entriesIn(store) {
  const entries = new Map();
  for (let index = 0; index < store.segments; index++) {
    const bytes = await store.readSegment(index);
    const columns = new Columns(bytes.length, store.geometry.blockBytes);
    columns.load(0, bytes);
    for (let entry = 0; entry < columns.countIn(bytes); entry++)
      entries.set(columns.keys[entry], describe(columns, entry));
  }
  return entries;
}
