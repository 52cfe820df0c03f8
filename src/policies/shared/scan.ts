import { DO_NOT_CACHE } from '../hint.js';
import type { Access } from '../policy.js';

/** A sequential read, which the volume serves nearly as cheaply as the SSD would, or one that is hinted to pass. */
export function isScan({ cause, sequential, hint }: Access): boolean {
  return cause === 'read' && (sequential || hint.priority === DO_NOT_CACHE);
}

/** A sort or a hash join seldom reads a block back twice, so one that missed has just been read for the last time. */
export function isLastRead({ cause, hint }: Access): boolean {
  return cause === 'read' && hint.kind === 'temporary';
}
