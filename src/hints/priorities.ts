import {
  DO_NOT_CACHE,
  EVICT_NOW,
  type Kind,
  LOWEST_PRIORITY,
  NO_PRIORITY,
  PINNED,
  WRITE_BUFFER,
} from '../policies/hint.js';

const NAMED_PRIORITIES = {
  auto: NO_PRIORITY,
  pin: PINNED,
  'write-buffer': WRITE_BUFFER,
  bypass: DO_NOT_CACHE,
  evict: EVICT_NOW,
} as const;

/** As users write it: a name, or a number from 1 (kept longest) to 6. */
export type Priority = keyof typeof NAMED_PRIORITIES | number;

export const PRIORITY_NAMES = Object.keys(NAMED_PRIORITIES) as (keyof typeof NAMED_PRIORITIES)[];

export function isNumberedPriority(value: unknown): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= LOWEST_PRIORITY;
}

export function priorityCode(priority: Priority): number {
  return typeof priority === 'number' ? priority : NAMED_PRIORITIES[priority];
}

export function priorityOfCode(code: number): Priority {
  return PRIORITY_NAMES.find((name) => NAMED_PRIORITIES[name] === code) ?? code;
}

/**
 * Logs and doublewrite pages are read back only after a crash. Temporary data is left to the policy: given the best
 * priority, each large sort pushes out pages that cost a seek apiece, to spare reads that are nearly sequential.
 */
export const DEFAULT_PRIORITIES: Readonly<Record<Kind, Priority>> = {
  unknown: 'auto',
  table: 'auto',
  index: 2,
  toast: 'auto',
  catalogue: 2,
  temporary: 'auto',
  wal: 'write-buffer',
  redo: 'write-buffer',
  binlog: 'write-buffer',
  doublewrite: 'write-buffer',
  undo: 'auto',
};
