import { type Frame, findFrames, joinFrames } from './frames.js';
import { decide, LOG_RULES, type LogEvidence, type LogVerdict } from './recovery-rules.js';
import { type ReadAt, readRing } from './ring.js';
import type { Geometry, MappingStore } from './store.js';

export interface ReplayedLog {
  readonly verdict: LogVerdict;
  readonly evidence: LogEvidence;
  readonly ringError?: string;
  /** Whether a bad sector was found in the ring or the copy. It is only worth a line in the daemon's log. */
  readonly hasBadSectors: boolean;
  /** The volumes that may have had dirty blocks in the last run. */
  readonly dirtyVolumeIds: readonly number[];
  /** Those of them that may lack flushed writes, with nothing to say which: all if 'incomplete', and otherwise none. */
  readonly doubtfulVolumeIds: readonly number[];
}

const CLEAN_STOP: ReplayedLog = {
  verdict: 'complete',
  evidence: { gap: 'none known', ring: 'read', copy: 'whole' },
  hasBadSectors: false,
  dirtyVolumeIds: [],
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
  const { sequence, run } = store.readState();
  if (!run) return CLEAN_STOP;
  const file = await store.readCopy();
  const at = sequence % store.copyBytes;
  const inCopy = file ? findFrames(Buffer.concat([file.subarray(at), file.subarray(0, at)]), sequence, run.salt) : [];
  const ring = run.usesRing ? await readRing(readSsd, geometry, run.salt, sequence) : undefined;
  const frames = [...(ring ? findFrames(ring.bytes, sequence, run.salt) : []), ...inCopy];
  const chain = chainFrom(sequence, frames);
  const endSequence = chain.at(-1)?.sequence ?? sequence;

  const syncedSequence = frames.reduce((highest, frame) => Math.max(highest, frame.syncedSequence), sequence);
  const copyEndSequence = inCopy.at(-1)?.sequence ?? sequence;
  const isCopyDamaged = run.isCopyDamaged || !file || copyEndSequence < syncedSequence || copyEndSequence > endSequence;
  const keptPageCache = run.pageCacheId === store.pageCacheId;
  const evidence: LogEvidence = {
    gap: syncedSequence > endSequence || ring?.isOutOfReach ? 'was synced' : 'none known',
    ring: ring?.readError === undefined ? 'read' : 'unreadable',
    copy: !keptPageCache ? 'unsynced' : isCopyDamaged ? 'damaged' : 'whole',
  };
  const verdict = decide(LOG_RULES, evidence);

  // A later replay may find more of the log, and with it a later trusted sequence.
  const trustedSequence = chain.at(-1)?.trustedSequence ?? 0;
  const batches = joinFrames(chain, (end) => end >= trustedSequence);
  // A damaged copy is known only by the frames after the store's end, so it must be remembered.
  const isNewDamage = evidence.copy === 'damaged' && !run.isCopyDamaged;
  if (batches.length > 0 || isNewDamage) await store.save(batches, isNewDamage ? { ...run, isCopyDamaged: true } : run);
  const copyChainEnd = chainFrom(sequence, inCopy).at(-1)?.sequence ?? sequence;
  const copyHasGap = keptPageCache && copyChainEnd < Math.min(syncedSequence, endSequence);
  return {
    verdict,
    evidence,
    ringError: ring?.readError,
    hasBadSectors: (ring?.badSectors ?? 0) > 0 || copyHasGap,
    dirtyVolumeIds: run.dirtyVolumeIds,
    doubtfulVolumeIds: verdict === 'incomplete' ? run.dirtyVolumeIds : [],
  };
}
