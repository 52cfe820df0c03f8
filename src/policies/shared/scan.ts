import type { Access } from '../policy.js';

/** A sequential read, which the volume serves nearly as cheaply as the SSD would. */
export function isScan(access: Access): boolean {
  return access.sequential && access.cause === 'read';
}
