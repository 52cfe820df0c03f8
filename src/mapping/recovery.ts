import { Columns } from './columns.js';
import { applyRecords, dirtyEntriesIn, RecordReader, RecordWriter, SET_DIRTY } from './records.js';
import type { Batch, Geometry, MappingStore } from './store.js';

export type SlotVerdict = 'intact' | 'torn' | 'unreadable';

/** What recovery needs from the cache device. */
export interface SlotChecker {
  check(slot: number, checksum: number): Promise<SlotVerdict>;
  /** Whether the flush worked. */
  sync(): Promise<boolean>;
}

export interface Recovered {
  readonly columns: Columns;
  readonly sequence: number;
  /** Unflushed block writes that had not reached the cache device whole. */
  readonly tornBlocks: number;
  /** Dirty entries that could not be made durable. */
  readonly unsyncedEntries: readonly number[];
}

const CHECKS_AT_ONCE = 64;

/** Loads the mapping, settles the fate of its unflushed tail, and makes that outcome durable. */
export async function recoverMapping(
  store: MappingStore,
  geometry: Geometry,
  checker: SlotChecker,
): Promise<Recovered> {
  const columns = new Columns(geometry.slots, geometry.blockBytes);
  const { tail, lastSequence } = await loadTrusted(store, columns);
  const verdicts = await checkSlots(tail, columns.gapBytes, checker);

  let tornBlocks = 0;
  let position = 0;
  const kept = new RecordWriter();
  const resolved = tail.map((batch): Batch => {
    const reader = new RecordReader(batch.records, columns.gapBytes);
    while (reader.next()) {
      const verdict = reader.isSet ? verdicts[position++] : 'intact';
      // An unreadable write may have been flushed, so it stays: EIO is better than older data.
      if (verdict === 'intact' || (verdict === 'unreadable' && reader.type === SET_DIRTY)) kept.copy(reader);
      else tornBlocks++;
    }
    return { ...batch, records: kept.take() };
  });
  for (const batch of resolved) applyRecords(columns, batch.records);

  // After a mere kill the slots just checked may still be in the device's volatile cache.
  const synced = await checker.sync();
  const seal = { sequence: lastSequence + 1, trustedSequence: lastSequence, records: new Uint8Array(0) };
  await store.resolveTail(
    resolved.filter((batch, index) => batch.records.length !== tail[index].records.length),
    seal,
  );
  const unsyncedEntries = synced ? [] : resolved.flatMap((batch) => dirtyEntriesIn(batch.records, columns.gapBytes));
  return { columns, sequence: seal.sequence, tornBlocks, unsyncedEntries };
}

async function loadTrusted(store: MappingStore, columns: Columns): Promise<{ tail: Batch[]; lastSequence: number }> {
  const tail: Batch[] = [];
  let lastSequence = 0;
  await store.load({
    segment: (index: number, bytes: Uint8Array): void => columns.loadSegment(index, bytes),
    batch(batch: Batch): void {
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
      if (reader.isSet) running.push(checker.check(reader.slot, reader.checksum));
      if (running.length === CHECKS_AT_ONCE) verdicts.push(...(await Promise.all(running.splice(0))));
    }
  }
  return verdicts.concat(await Promise.all(running));
}
