import { totalmem } from 'node:os';

/** The machine's memory, or the cgroup's limit if that is less. */
export function memoryLimitBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
}
