import { type DeviceProfile, requestMs } from '../../devices/model/profile.js';

/** A trace in which a change saves less than this is no evidence for it, whatever the share. */
const LEAST_SAVED_SECONDS = 1;
const LEAST_SAVED_SHARE = 0.03;
/** With more than this share of the disk time left, a cache is hardly worth having. */
export const LITTLE_GAIN = 0.9;
/** The work of a change must be repaid once the traced workload has run this many times. */
export const MOST_REPEATS_TO_REPAY = 10;

/** Whether to advise a change that saves part of `ofSeconds` of disk time, and takes `costSeconds` to make. */
export function isWorthAChange(savedSeconds: number, ofSeconds: number, costSeconds = 0): boolean {
  return (
    savedSeconds > Math.max(LEAST_SAVED_SECONDS, LEAST_SAVED_SHARE * ofSeconds, costSeconds / MOST_REPEATS_TO_REPAY)
  );
}

/** The disk time of reading data in order and writing it elsewhere. */
export function copySeconds(profile: DeviceProfile, bytes: number): number {
  return (requestMs(profile, 'sequential_read', bytes) + requestMs(profile, 'sequential_write', bytes)) / 1000;
}
