import { randomInt } from 'node:crypto';
import { UserError } from '../base/errors.js';
import { volumeIdOf } from '../base/io/block-key.js';
import type { Log } from '../base/log.js';
import { gapBytesOf } from './columns.js';
import { damaged, isSlot } from './consistency.js';
import { type ReplayedLog, replayLog } from './log-replay.js';
import {
  DROP,
  DROP_ALL_CLEAN,
  DROP_IF_CLEAN,
  dirtyKeysIn,
  hasRecord,
  MARK_CLEAN,
  POWER_WAS_CUT,
  RecordReader,
  RecordWriter,
  SET_CLEAN,
  SET_DIRTY,
} from './records.js';
import { decide, RECORD_RULES, type RecordEvidence, type SlotVerdict } from './recovery-rules.js';
import { hasRing } from './ring.js';
import { blockCellsOf, type SlotLocation, ZEROES } from './shape.js';
import type { Geometry, JournalBatch, MappingStore, OpenRun } from './store.js';

/** What recovery needs from the cache device. */
export interface RecoveryDevice {
  readAt(offsetBytes: number, into: Uint8Array): Promise<void>;
  /** Checks a slot. If it `rewrites`, it writes an intact one again. */
  confirm(location: SlotLocation, rewrites: boolean): Promise<SlotVerdict>;
  /** Whether every slot was confirmed and is durable now. */
  syncConfirmed(): Promise<boolean>;
}

/** Each is awaited before the evidence for it is gone. */
export interface RecoveryEvents {
  /** The volume may have lost a write that was acknowledged but not flushed. */
  onRollBack?(volumeId: number): Promise<void>;
  /**
   * These volumes may lack flushed writes, and nothing says which. Throwing refuses the start, which is also the
   * default. To 'inspect' opens the mapping without storing any change, so the writes come back if the SSD does.
   */
  onIncompleteJournal?(replayed: ReplayedLog): Promise<'inspect' | 'give up'>;
}

export interface Recovered {
  /** Where the new run's records go. */
  readonly store: MappingStore;
  readonly run: OpenRun;
  /** Where they begin. */
  readonly sequence: number;
  /** Set if the cache device failed, to where the records begin whose slots a later start must check again. */
  readonly untrustedAfter: number | undefined;
  readonly replayed: ReplayedLog;
  /** Unflushed block writes that had not reached the cache device whole. */
  readonly tornBlocks: number;
  /** Dirty blocks that could not be made durable. */
  readonly unsyncedKeys: readonly number[];
}

const CHECKS_AT_ONCE = 64;
const RECORD_NAMES: Readonly<Record<number, RecordEvidence['record']>> = {
  [SET_DIRTY]: 'set dirty',
  [SET_CLEAN]: 'set clean',
  [MARK_CLEAN]: 'mark clean',
  [DROP]: 'drop',
};

function refuse(): never {
  throw new UserError('The journal is incomplete, so flushed writes may be lost.', 'See docs/recovery.md.');
}

function withoutWrites(store: MappingStore): MappingStore {
  return Object.assign(Object.create(store), { save: async () => {}, writeCopy: async () => {} });
}

/**
 * Applies recovery-rules.ts to the end of the journal, makes the outcome durable, and begins a new run. It needs no
 * segment. If the cache device fails meanwhile, the tail stays untrusted, and a later start can still fall back.
 */
export async function recoverJournal(
  store: MappingStore,
  geometry: Geometry,
  device: RecoveryDevice,
  volumeIds: readonly number[],
  { onRollBack, onIncompleteJournal = refuse }: RecoveryEvents,
): Promise<Recovered> {
  const replayed = await replayLog(store, geometry, (offsetBytes, into) => device.readAt(offsetBytes, into));
  const isInspecting = replayed.doubtfulVolumeIds.length > 0 && (await onIncompleteJournal(replayed)) === 'inspect';
  const tail = await store.readTail();
  const lastSequence = tail[tail.length - 1].sequence;
  const { trustedSequence } = tail[tail.length - 1];
  const run = { salt: randomInt(2 ** 32), pageCacheId: store.pageCacheId, usesRing: false, dirtyVolumeIds: [] };
  if (isInspecting) {
    const found = { replayed, tornBlocks: 0, unsyncedKeys: [] };
    return { store: withoutWrites(store), run, sequence: lastSequence, untrustedAfter: trustedSequence, ...found };
  }

  const gapBytes = gapBytesOf(geometry.blockBytes);
  const lostPower = replayed.evidence.copy === 'unsynced';
  const verdicts = await checkSlots(tail, geometry, device, lostPower);
  const { resolved, rolledBackKeys } = withoutTornWrites(tail, gapBytes, verdicts);
  const lacksUnflushed = replayed.verdict === 'complete' ? [] : lostPower ? replayed.dirtyVolumeIds : volumeIds;
  for (const volumeId of new Set([...lacksUnflushed, ...rolledBackKeys.map(volumeIdOf)])) await onRollBack?.(volumeId);
  // After a mere kill the slots just checked may still be in the device's volatile cache.
  const isDurable = await device.syncConfirmed();
  const untrustedAfter = isDurable ? undefined : trustedSequence;
  run.usesRing = isDurable && hasRing(geometry);
  const records = new RecordWriter();
  // A backing disk may have been written under a drop that is lost.
  if (replayed.verdict === 'incomplete') records.short(DROP_ALL_CLEAN, 0);
  if (lostPower) records.short(POWER_WAS_CUT, 0);
  const seal = { sequence: lastSequence + 1, trustedSequence: untrustedAfter ?? lastSequence, records: records.take() };
  const rewritten = resolved.filter((batch, index) => Buffer.compare(batch.records, tail[index].records) !== 0);
  await store.save([...rewritten, seal], run);
  return {
    store,
    run,
    sequence: seal.sequence,
    untrustedAfter,
    replayed,
    tornBlocks: verdicts.filter((verdict) => verdict === 'torn').length,
    unsyncedKeys: isDurable ? [] : resolved.flatMap((batch) => dirtyKeysIn(batch.records, gapBytes)),
  };
}

export function logRecovery(log: Log, { replayed, tornBlocks }: Recovered): void {
  const { verdict, evidence, hasBadSectors } = replayed;
  const fields = { ...evidence, reason: replayed.ringError };
  if (verdict === 'incomplete') log.error(fields, 'the end of the journal is lost, so no clean block can be trusted');
  else if (evidence.copy === 'damaged') log.warn(fields, "the journal's copy in state_dir has lost its end");
  else if (hasBadSectors) log.warn(fields, 'skipped or mended torn or damaged sectors of the journal');
  if (tornBlocks > 0) log.warn({ blocks: tornBlocks }, 'rolled back unflushed blocks that the SSD did not keep');
}

/** Returns the batches as they are to be applied, and the blocks that lose a write. */
function withoutTornWrites(
  tail: readonly JournalBatch[],
  gapBytes: number,
  verdicts: readonly SlotVerdict[],
): { resolved: JournalBatch[]; rolledBackKeys: number[] } {
  const fallenBack = new Set<number>();
  /** A torn write that was since replaced, or written back, is no loss. */
  const rolledBack = new Set<number>();
  const kept = new RecordWriter();
  let position = 0;
  const resolved = tail.map((batch): JournalBatch => {
    const reader = new RecordReader(batch.records, gapBytes);
    while (reader.next()) {
      const { key } = reader;
      const record = RECORD_NAMES[reader.type];
      // The other types are the verdicts of an earlier recovery.
      if (record === undefined) {
        kept.copy(reader);
        continue;
      }
      const slot = reader.isSet ? verdicts[position++] : fallenBack.has(key) ? 'torn' : 'intact';
      const verdict = decide(RECORD_RULES, { record, slot });
      if (verdict === 'keep') kept.copy(reader);
      else kept.short(verdict === 'drop' ? DROP : DROP_IF_CLEAN, key);
      if (verdict === 'fall back' || verdict === 'roll back') fallenBack.add(key);
      else fallenBack.delete(key);
      if (verdict === 'roll back') rolledBack.add(key);
      else rolledBack.delete(key);
    }
    return { ...batch, records: kept.take() };
  });
  return { resolved, rolledBackKeys: [...rolledBack] };
}

/**
 * One verdict for each SET record, in order. A sync that failed may have forgotten a slot that still reads back, so
 * intact slots are written again. Those that have been through a power cut are not: they may hold the last commit,
 * which a second cut could destroy by tearing the new write.
 */
async function checkSlots(
  tail: readonly JournalBatch[],
  geometry: Geometry,
  device: RecoveryDevice,
  lostPower: boolean,
): Promise<SlotVerdict[]> {
  const gapBytes = gapBytesOf(geometry.blockBytes);
  const lastCut = lostPower ? tail.at(-1) : tail.findLast(({ records }) => hasRecord(records, gapBytes, POWER_WAS_CUT));
  const verdicts: SlotVerdict[] = [];
  const running: (Promise<SlotVerdict> | SlotVerdict)[] = [];
  let last: SlotLocation | undefined;
  let verdict: Promise<SlotVerdict> | SlotVerdict = 'intact';
  for (const batch of tail) {
    const reader = new RecordReader(batch.records, gapBytes);
    while (reader.next()) {
      if (!reader.isSet) continue;
      const { slot, shape, checksum } = reader;
      if (!isSlot(slot, shape, blockCellsOf(geometry.blockBytes), geometry.slots)) {
        throw damaged(`journal batch ${batch.sequence} makes no sense`);
      }
      // The blocks of a pack follow one another, and share its verdict.
      const isSameSlot = last?.slot === slot && last.checksum === checksum && last.shape >> 2 === shape >> 2;
      last = { slot, shape, checksum };
      if (!isSameSlot)
        verdict = shape === ZEROES ? 'intact' : device.confirm(last, batch.sequence > (lastCut?.sequence ?? 0));
      running.push(verdict);
      if (running.length === CHECKS_AT_ONCE) verdicts.push(...(await Promise.all(running.splice(0))));
    }
  }
  return verdicts.concat(await Promise.all(running));
}
