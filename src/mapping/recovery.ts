import { volumeIdOf } from '../base/block-key.js';
import { Columns, MAPPED } from './columns.js';
import { checkBatch, checkEntries, checkSegment } from './consistency.js';
import { applyRecords, DROP, dirtyEntriesIn, MARK_CLEAN, RecordReader, RecordWriter, SET_DIRTY } from './records.js';
import type { Batch, Geometry, MappingStore } from './store.js';

export type SlotVerdict = 'intact' | 'torn' | 'unreadable';

/** What recovery needs from the cache device. */
export interface SlotChecker {
  /** Checks a slot, and writes an intact one again: a sync that failed earlier may have forgotten it. */
  confirm(slot: number, checksum: number): Promise<SlotVerdict>;
  /** Whether every slot was confirmed and is durable now. */
  syncConfirmed(): Promise<boolean>;
}

export interface Recovered {
  readonly columns: Columns;
  /** For `checkSuspects`, once the keys are indexed. */
  readonly suspects: readonly number[];
  /** The journal's newest batch, and the one before the tail if that had to stay untrusted. */
  readonly sequence: number;
  readonly frozenSequence: number | undefined;
  /** Unflushed block writes that had not reached the cache device whole. */
  readonly tornBlocks: number;
  /** Dirty entries that could not be made durable. */
  readonly unsyncedEntries: readonly number[];
}

const CHECKS_AT_ONCE = 64;

/**
 * Loads the mapping, settles the fate of its unflushed tail, and makes that outcome durable. If the cache device
 * fails meanwhile, the tail stays untrusted, and a later start can still fall back behind it.
 * `onRollBack` hears of each volume that loses a write, before the evidence is gone.
 */
export async function recoverMapping(
  store: MappingStore,
  geometry: Geometry,
  checker: SlotChecker,
  onRollBack?: (volumeId: number) => Promise<void>,
): Promise<Recovered> {
  const columns = new Columns(geometry.slots, geometry.blockBytes);
  const { tail, lastSequence } = await loadTrusted(store, columns);
  const verdicts = await checkSlots(tail, columns.gapBytes, checker);
  const { resolved, rolledBackKeys } = replayTail(columns, tail, verdicts);
  const suspects = checkEntries(columns);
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
    columns,
    suspects,
    sequence,
    frozenSequence,
    tornBlocks: verdicts.filter((verdict) => verdict === 'torn').length,
    unsyncedEntries: isDurable ? [] : resolved.flatMap((batch) => dirtyEntriesIn(batch.records, columns.gapBytes)),
  };
}

/** Applies the tail without its torn writes. Returns the batches as applied, and the blocks that lost a write. */
function replayTail(
  columns: Columns,
  tail: readonly Batch[],
  verdicts: readonly SlotVerdict[],
): { resolved: Batch[]; rolledBackKeys: number[] } {
  const fallenBack = new Set<number>();
  /** Keys by entry. A torn write that was since replaced, or taken home, is no loss. */
  const rolledBack = new Map<number, number>();
  const kept = new RecordWriter();
  let position = 0;
  const resolved = tail.map((batch): Batch => {
    const reader = new RecordReader(batch.records, columns.gapBytes);
    while (reader.next()) {
      const { entry, type } = reader;
      const verdict = reader.isSet ? verdicts[position++] : 'intact';
      // An unreadable write may have been flushed, so it stays: EIO is better than older data.
      const isTorn = verdict === 'torn' || (verdict === 'unreadable' && type !== SET_DIRTY);
      // The torn version may have gone home, so an older one can stand in for it only as a dirty block.
      const isOutdated = isTorn ? columns.states[entry] === MAPPED : type === MARK_CLEAN && fallenBack.has(entry);
      if (isTorn) fallenBack.add(entry);
      else fallenBack.delete(entry);
      if (isTorn && type === SET_DIRTY) rolledBack.set(entry, reader.key);
      else rolledBack.delete(entry);
      if (isOutdated) {
        columns.states[entry] = 0;
        kept.short(DROP, entry);
      } else if (!isTorn) {
        reader.applyTo(columns, entry);
        kept.copy(reader);
      }
    }
    return { ...batch, records: kept.take() };
  });
  return { resolved, rolledBackKeys: [...rolledBack.values()] };
}

async function loadTrusted(store: MappingStore, columns: Columns): Promise<{ tail: Batch[]; lastSequence: number }> {
  const tail: Batch[] = [];
  let lastSequence = 0;
  await store.load({
    segment(index: number, bytes: Uint8Array): void {
      checkSegment(columns, index, bytes);
      columns.loadSegment(index, bytes);
    },
    batch(batch: Batch): void {
      checkBatch(columns, batch);
      lastSequence = batch.sequence;
      tail.push(batch);
      if (tail[0].sequence > batch.trustedSequence) return;
      for (const trusted of tail.splice(0, batch.trustedSequence - tail[0].sequence + 1)) {
        applyRecords(columns, trusted.records);
      }
    },
  });
  return { tail, lastSequence };
}

/** One verdict for each SET record, in order. */
async function checkSlots(tail: readonly Batch[], gapBytes: number, checker: SlotChecker): Promise<SlotVerdict[]> {
  const verdicts: SlotVerdict[] = [];
  const running: Promise<SlotVerdict>[] = [];
  for (const batch of tail) {
    const reader = new RecordReader(batch.records, gapBytes);
    while (reader.next()) {
      if (reader.isSet) running.push(checker.confirm(reader.slot, reader.checksum));
      if (running.length === CHECKS_AT_ONCE) verdicts.push(...(await Promise.all(running.splice(0))));
    }
  }
  return verdicts.concat(await Promise.all(running));
}
