import { panic } from '../base/assert.js';

/*
 * Every decision that recovery makes. It first reads the log, from the end of the store up to the first frame that is
 * intact in neither the ring nor the copy, so damage to one is mended from the other. Then it checks the slots that
 * the log does not call trusted. In both tables the first row that matches decides.
 */

export interface LogEvidence {
  /** Whether a frame further on says that the first missing frame had been synced. */
  readonly gap: 'none known' | 'was synced';
  readonly ring: 'read' | 'unreadable';
  /**
   * 'whole': no power was lost and nothing is amiss. 'unsynced': a power cut may have shortened it or left gaps.
   * 'damaged': no power was lost, yet it is missing or ends before what is known to have been written to it.
   */
  readonly copy: 'whole' | 'unsynced' | 'damaged';
}

/**
 * 'complete': the log holds all that was promised, and whatever follows it is a torn write.
 * 'lacks unflushed': writes that were acknowledged but not flushed may be gone, so clients must not reconnect.
 * 'incomplete': flushed writes may be gone. Clean blocks are dropped, and dirty volumes refused.
 */
export type LogVerdict = 'complete' | 'lacks unflushed' | 'incomplete';

export const LOG_RULES: readonly (readonly [Partial<LogEvidence>, LogVerdict])[] = [
  [{ gap: 'was synced' }, 'incomplete'],
  [{ ring: 'read', copy: 'whole' }, 'complete'],
  [{ ring: 'read', copy: 'unsynced' }, 'lacks unflushed'],
  [{ ring: 'read', copy: 'damaged' }, 'lacks unflushed'],
  [{ ring: 'unreadable', copy: 'whole' }, 'complete'],
  [{ ring: 'unreadable', copy: 'unsynced' }, 'incomplete'],
  [{ ring: 'unreadable', copy: 'damaged' }, 'incomplete'],
];

export type SlotVerdict = 'intact' | 'torn' | 'unreadable';

export interface RecordEvidence {
  readonly record: 'set dirty' | 'set clean' | 'mark clean' | 'drop';
  /** The slot that a set names. For the others, 'torn' if the block's latest set was not kept. */
  readonly slot: SlotVerdict;
}

/**
 * 'fall back': the block keeps its older slot if that is dirty, and is dropped if it is clean, because the torn version
 * may have been written back. 'roll back' does the same and reports that the volume has lost a write.
 */
export type RecordVerdict = 'keep' | 'fall back' | 'roll back' | 'drop';

export const RECORD_RULES: readonly (readonly [Partial<RecordEvidence>, RecordVerdict])[] = [
  [{ slot: 'intact' }, 'keep'],
  [{ record: 'set dirty', slot: 'torn' }, 'roll back'],
  // It may have been flushed, and EIO is better than older data.
  [{ record: 'set dirty', slot: 'unreadable' }, 'keep'],
  [{ record: 'set clean' }, 'fall back'],
  // The backing disk holds the torn version, which the older slot does not match.
  [{ record: 'mark clean' }, 'drop'],
  [{ record: 'drop' }, 'keep'],
];

export function decide<Evidence extends object, Verdict>(
  rules: readonly (readonly [Partial<Evidence>, Verdict])[],
  evidence: Evidence,
): Verdict {
  for (const [wanted, verdict] of rules) {
    let matches = true;
    for (const name in wanted) matches &&= wanted[name] === evidence[name];
    if (matches) return verdict;
  }
  return panic(new Error(`recovery has no rule for ${JSON.stringify(evidence)}`));
}
