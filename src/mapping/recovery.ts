import { volumeIdOf } from '../base/io/block-key.js';
import { gapBytesOf } from './columns.js';
import { damaged, isSlot } from './consistency.js';
import { DROP, DROP_IF_CLEAN, dirtyKeysIn, MARK_CLEAN, RecordReader, RecordWriter, SET_DIRTY } from './records.js';
import { blockCellsOf, type SlotLocation, ZEROES } from './shape.js';
import type { Batch, Geometry, MappingStore } from './store.js';

export type SlotVerdict = 'intact' | 'torn' | 'unreadable';

/** What recovery needs from the cache device. */
export interface SlotChecker {
  /** Checks a slot, and writes an intact one again: a sync that failed earlier may have forgotten it. */
  confirm(place: SlotLocation): Promise<SlotVerdict>;
  /** Whether every slot was confirmed and is durable now. */
  syncConfirmed(): Promise<boolean>;
}

export interface Recovered {
  /** The journal's newest batch, and the one before the tail if that had to stay untrusted. */
  readonly sequence: number;
  readonly frozenSequence: number | undefined;
  /** Unflushed block writes that had not reached the cache device whole. */
  readonly tornBlocks: number;
  /** Dirty blocks that could not be made durable. */
  readonly unsyncedKeys: readonly number[];
}

const CHECKS_AT_ONCE = 64;

/**
 * Settles the fate of the mapping's unflushed tail, and makes that outcome durable. It needs no segment. If the cache
 * device fails meanwhile, the tail stays untrusted, and a later start can still fall back behind it.
 * `onRollBack` hears of each volume that loses a write, before the evidence is gone.
 */
export async function recoverTail(
  store: MappingStore,
  geometry: Geometry,
  checker: SlotChecker,
  onRollBack?: (volumeId: number) => Promise<void>,
): Promise<Recovered> {
  const gapBytes = gapBytesOf(geometry.blockBytes);
  const tail = await store.readTail();
  const lastSequence = tail[tail.length - 1].sequence;
  const verdicts = await checkSlots(tail, geometry, checker);
  const { resolved, rolledBackKeys } = withoutTornWrites(tail, gapBytes, verdicts);
  for (const volumeId of new Set(rolledBackKeys.map(volumeIdOf))) await onRollBack?.(volumeId);
  // After a mere kill the slots just checked may still be in the device's volatile cache.
  const isDurable = await checker.syncConfirmed();
  const frozenSequence = isDurable ? undefined : tail[0].sequence - 1;
  const sequence = lastSequence + 1;
  await store.resolveTail(
    resolved.filter((batch, index) => Buffer.compare(batch.records, tail[index].records) !== 0),
    { sequence, trustedSequence: frozenSequence ?? lastSequence, records: new Uint8Array(0) },
  );
  return {
    sequence,
    frozenSequence,
    tornBlocks: verdicts.filter((verdict) => verdict === 'torn').length,
    unsyncedKeys: isDurable ? [] : resolved.flatMap((batch) => dirtyKeysIn(batch.records, gapBytes)),
  };
}

/** Returns the batches as they are to be applied, and the blocks that lose a write. */
function withoutTornWrites(
  tail: readonly Batch[],
  gapBytes: number,
  verdicts: readonly SlotVerdict[],
): { resolved: Batch[]; rolledBackKeys: number[] } {
  const fallenBack = new Set<number>();
  /** A torn write that was since replaced, or taken home, is no loss. */
  const rolledBack = new Set<number>();
  const kept = new RecordWriter();
  let position = 0;
  const resolved = tail.map((batch): Batch => {
    const reader = new RecordReader(batch.records, gapBytes);
    while (reader.next()) {
      const { key, type } = reader;
      const verdict = reader.isSet ? verdicts[position++] : 'intact';
      // An unreadable write may have been flushed, so it stays: EIO is better than older data.
      const isTorn = verdict === 'torn' || (verdict === 'unreadable' && type !== SET_DIRTY);
      // The torn version may have gone home, so an older one can stand in for it only as a dirty block.
      if (isTorn) kept.short(DROP_IF_CLEAN, key);
      else if (type === MARK_CLEAN && fallenBack.has(key)) kept.short(DROP, key);
      else kept.copy(reader);
      if (type === DROP_IF_CLEAN) continue;
      if (isTorn) fallenBack.add(key);
      else fallenBack.delete(key);
      if (isTorn && type === SET_DIRTY) rolledBack.add(key);
      else rolledBack.delete(key);
    }
    return { ...batch, records: kept.take() };
  });
  return { resolved, rolledBackKeys: [...rolledBack] };
}

/** One verdict for each SET record, in order. */
async function checkSlots(tail: readonly Batch[], geometry: Geometry, checker: SlotChecker): Promise<SlotVerdict[]> {
  const verdicts: SlotVerdict[] = [];
  const running: (Promise<SlotVerdict> | SlotVerdict)[] = [];
  let last: SlotLocation | undefined;
  let verdict: Promise<SlotVerdict> | SlotVerdict = 'intact';
  for (const batch of tail) {
    const reader = new RecordReader(batch.records, gapBytesOf(geometry.blockBytes));
    while (reader.next()) {
      if (!reader.isSet) continue;
      const { slot, shape, checksum } = reader;
      if (!isSlot(slot, shape, blockCellsOf(geometry.blockBytes), geometry.slots)) {
        throw damaged(`journal batch ${batch.sequence} makes no sense`);
      }
      // The blocks of a pack follow one another, and share its verdict.
      const isSameSlot = last?.slot === slot && last.checksum === checksum && last.shape >> 2 === shape >> 2;
      last = { slot, shape, checksum };
      if (!isSameSlot) verdict = shape === ZEROES ? 'intact' : checker.confirm(last);
      running.push(verdict);
      if (running.length === CHECKS_AT_ONCE) verdicts.push(...(await Promise.all(running.splice(0))));
    }
  }
  return verdicts.concat(await Promise.all(running));
}
