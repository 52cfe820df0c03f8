import { type Frame, findFrames, joinFrames } from './frames.js';
import { decide, LOG_RULES, type LogEvidence, type LogVerdict } from './recovery-rules.js';
import { type ReadAt, readRing } from './ring.js';
import type { Geometry, MappingStore } from './store.js';

export interface ReplayedLog {
  readonly verdict: LogVerdict;
  readonly evidence: LogEvidence;
  /** Whether the ring held what the copy lacked although no power was lost, or has sectors that fail their checksums. */
  readonly hasMended: boolean;
  /** The volumes that may lack flushed writes, without anything to say which. Empty unless 'incomplete'. */
  readonly doubtfulVolumeIds: readonly number[];
}

const CLEAN_STOP: ReplayedLog = {
  verdict: 'complete',
  evidence: { gap: 'none known', ring: 'read', copy: 'whole' },
  hasMended: false,
  doubtfulVolumeIds: [],
};

/** The frames that follow `sequence` without a gap. */
function chainFrom(sequence: number, frames: readonly Frame[]): Frame[] {
  const byStart = new Map(frames.map((frame) => [frame.startSequence, frame]));
  const chain: Frame[] = [];
  for (let next = byStart.get(sequence); next; next = byStart.get(next.sequence)) chain.push(next);
  return chain;
}

/**
 * Moves what a crash left in the ring and its copy into the store. That only adds what the last run had written, so
 * it can be repeated, with the SSD or without, and gives the same verdict until a new run begins.
 */
export async function replayLog(store: MappingStore, geometry: Geometry, readSsd?: ReadAt): Promise<ReplayedLog> {
  const { sequence, log } = store.readState();
  if (!log) return CLEAN_STOP;
  const file = await store.readCopy();
  const at = sequence % store.copyBytes;
  const inCopy = file ? findFrames(Buffer.concat([file.subarray(at), file.subarray(0, at)]), sequence, log.salt) : [];
  const ring = log.usesRing ? await readRing(readSsd, geometry, log.salt, sequence) : undefined;
  const frames = [...(ring ? findFrames(ring.bytes, sequence, log.salt) : []), ...inCopy];
  const chain = chainFrom(sequence, frames);
  const endSequence = chain.at(-1)?.sequence ?? sequence;

  const syncedSequence = frames.reduce((highest, frame) => Math.max(highest, frame.syncedSequence), sequence);
  const copyEndSequence = inCopy.at(-1)?.sequence ?? sequence;
  const isCopyDamaged = log.isCopyDamaged || !file || copyEndSequence < syncedSequence || copyEndSequence > endSequence;
  const lostPower = log.pageCacheId !== store.pageCacheId;
  const evidence: LogEvidence = {
    gap: syncedSequence > endSequence || ring?.isOutOfReach ? 'was synced' : 'none known',
    ring: ring?.isReadable === false ? 'unreadable' : 'read',
    copy: lostPower ? 'unsynced' : isCopyDamaged ? 'damaged' : 'whole',
  };
  const verdict = decide(LOG_RULES, evidence);

  // A later replay may find more of the log, and with it a later trusted sequence.
  const trustedSequence = chain.at(-1)?.trustedSequence ?? 0;
  const batches = joinFrames(chain, (end) => end >= trustedSequence);
  // A damaged copy is known only by the frames after the store's end, so it must be remembered.
  const isNewDamage = evidence.copy === 'damaged' && !log.isCopyDamaged;
  if (batches.length > 0 || isNewDamage) await store.save(batches, isNewDamage ? { ...log, isCopyDamaged: true } : log);
  const copyChainEnd = chainFrom(sequence, inCopy).at(-1)?.sequence ?? sequence;
  return {
    verdict,
    evidence,
    hasMended: (ring?.badSectors ?? 0) > 0 || (!lostPower && copyChainEnd < Math.min(syncedSequence, endSequence)),
    doubtfulVolumeIds: verdict === 'incomplete' ? log.dirtyVolumeIds : [],
  };
}
