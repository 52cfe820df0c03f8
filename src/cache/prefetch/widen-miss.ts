import { MIB } from '../../base/units.js';
import { stripeBytes } from '../../devices/raid-geometry.js';
import type { SsdPolicy } from '../../policies/policy.js';
import type { Subrequest } from '../volume/request.js';
import type { KeyRange } from '../volume/volume.js';

// The two sources that need no seek of their own. Each widens the miss from `key` to `endKey`.

/** A miss is widened by at most this much on each side. */
const MAX_FETCH_BYTES = 2 * MIB;
/** A scan should spend this share of the disk's time on its data, though other traffic moves the head between reads. */
const SCAN_EFFICIENCY = 0.7;
/** This bounds a miss's wait behind a scan. */
const MAX_SCAN_BYTES_PER_SPINDLE = 8 * MIB;
/** The other traffic may be at the far end of the disk, which takes this much longer to reach than a random place. */
const FAR_ACCESS = 1.5;

/** Enough that the transfer outweighs the seek (Lachesis), on each spindle. */
function efficientBytes({ costs, volume }: Subrequest): number {
  const spindles = volume.stripes?.dataDisks ?? 1;
  const accessMs = FAR_ACCESS * Math.max(costs.backingReadMs, volume.costs.measured().backingReadMs);
  // A profile has the rate of the whole array, while a measured rate is at most one disk's.
  const bytesPerMs = (volume.costs.profiled ? 1 : spindles) / costs.backingMsPerByte;
  const wantedBytes = (accessMs * bytesPerMs * SCAN_EFFICIENCY) / (1 - SCAN_EFFICIENCY);
  return Math.min(wantedBytes, spindles * MAX_SCAN_BYTES_PER_SPINDLE);
}

/** As much again as the stream has read. Once that costs a seek on every spindle, each gets as much as a lone disk. */
function earnedBytes({ volume: { stripes }, request: { streamBytes } }: Subrequest): number {
  return stripes && streamBytes >= stripeBytes(stripes) ? streamBytes * stripes.dataDisks : streamBytes;
}

/** On an array it ends with a stripe, so that the next starts with one. */
export function alongStream(
  subrequest: Subrequest,
  key: number,
  endKey: number,
  blockBytes: number,
  frames: number,
): KeyRange {
  const { volume } = subrequest;
  const wantedBytes = efficientBytes(subrequest);
  const allowedBytes = Math.min(wantedBytes, earnedBytes(subrequest));
  // A small RAM tier gives more than its usual share, since only a request covered whole saves a seek.
  const usualFrames = frames / (subrequest.request.concurrentStreams > 2 ? 8 : 4);
  const roomEnd = endKey + Math.floor(Math.min(Math.max(usualFrames, 2 * subrequest.blocks), frames / 2));
  const end = Math.min(endKey + Math.floor(allowedBytes / blockBytes), roomEnd);
  const [stripeFirst, stripeEnd] = volume.stripeAround(end - 1);
  const mayRoundUp = allowedBytes === wantedBytes && stripeEnd - end <= end - endKey;
  if (stripeEnd === end || (mayRoundUp && stripeEnd <= roomEnd)) return [key, stripeEnd];
  return [key, stripeFirst > endKey ? stripeFirst : end];
}

/** On an array it stays within the chunks that the miss is in: any other is on another spindle, and costs a seek. */
export function aroundMiss(
  subrequest: Subrequest,
  key: number,
  endKey: number,
  blockBytes: number,
  policy: Pick<SsdPolicy, 'fetchAround'>,
): KeyRange {
  const around = policy.fetchAround?.(subrequest);
  if (!around) return [key, endKey];
  const maxBlocks = MAX_FETCH_BYTES / blockBytes;
  const [chunkFirst] = subrequest.volume.spindleAround(key);
  const [, chunkEnd] = subrequest.volume.spindleAround(endKey - 1);
  return [
    Math.max(Math.min(around.key, key), key - maxBlocks, chunkFirst),
    Math.min(Math.max(around.key + around.blocks, endKey), endKey + maxBlocks, chunkEnd),
  ];
}
