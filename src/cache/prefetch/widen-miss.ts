import { stripeBytes } from '../../devices/raid-geometry.js';
import type { SsdPolicy } from '../../policies/policy.js';
import type { Ends } from '../fill/fetcher.js';
import { MAX_FETCH_BYTES, MAX_SCAN_BYTES_PER_SPINDLE, SCAN_EFFICIENCY } from '../tuning.js';
import type { Piece } from '../volume/request.js';

// The two sources that need no seek of their own. Each widens the miss from `key` to `endKey`.

/** The other traffic may be at the far end of the disk, which takes this much longer to reach than a random place. */
const FAR_ACCESS = 1.5;

/** Enough that the transfer outweighs the seek (Lachesis), on each spindle. */
function efficientBytes({ costs, volume }: Piece): number {
  const spindles = volume.stripes?.dataDisks ?? 1;
  const accessMs = FAR_ACCESS * Math.max(costs.backingReadMs, volume.costs.measured().backingReadMs);
  // A profile has the rate of the whole array, while a measured rate is at most one disk's.
  const bytesPerMs = (volume.costs.profiled ? 1 : spindles) / costs.backingMsPerByte;
  const wantedBytes = (accessMs * bytesPerMs * SCAN_EFFICIENCY) / (1 - SCAN_EFFICIENCY);
  return Math.min(wantedBytes, spindles * MAX_SCAN_BYTES_PER_SPINDLE);
}

/** As much again as the stream has read. Once that costs a seek on every spindle, each gets as much as a lone disk. */
function earnedBytes({ volume: { stripes }, request: { streamBytes } }: Piece): number {
  return stripes && streamBytes >= stripeBytes(stripes) ? streamBytes * stripes.dataDisks : streamBytes;
}

/** On an array it ends with a stripe, so that the next starts with one. */
export function alongStream(piece: Piece, key: number, endKey: number, blockBytes: number, frames: number): Ends {
  const { volume } = piece;
  const wantedBytes = efficientBytes(piece);
  const allowedBytes = Math.min(wantedBytes, earnedBytes(piece));
  // A small RAM tier gives more than its usual share, since only a request covered whole saves a seek.
  const usualFrames = frames / (volume.readStreams.count > 2 ? 8 : 4);
  const roomEnd = endKey + Math.floor(Math.min(Math.max(usualFrames, 2 * piece.blocks), frames / 2));
  const end = Math.min(endKey + Math.floor(allowedBytes / blockBytes), roomEnd);
  const [stripeFirst, stripeEnd] = volume.stripeAround(end - 1);
  const mayRoundUp = allowedBytes === wantedBytes && stripeEnd - end <= end - endKey;
  if (stripeEnd === end || (mayRoundUp && stripeEnd <= roomEnd)) return [key, stripeEnd];
  return [key, stripeFirst > endKey ? stripeFirst : end];
}

/** On an array it stays within the chunks that the miss is in: any other is on another spindle, and costs a seek. */
export function aroundMiss(piece: Piece, key: number, endKey: number, blockBytes: number, policy: SsdPolicy): Ends {
  const around = policy.fetchAround?.(piece);
  if (!around) return [key, endKey];
  const maxBlocks = MAX_FETCH_BYTES / blockBytes;
  const [chunkFirst] = piece.volume.spindleAround(key);
  const [, chunkEnd] = piece.volume.spindleAround(endKey - 1);
  return [
    Math.max(Math.min(around.key, key), key - maxBlocks, chunkFirst),
    Math.min(Math.max(around.key + around.blocks, endKey), endKey + maxBlocks, chunkEnd),
  ];
}
