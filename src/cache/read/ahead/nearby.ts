import type { SsdPolicy } from '../../../policies/policy.js';
import type { Piece } from '../../requests/piece.js';
import { MAX_FETCH_BYTES } from '../../tuning.js';
import type { Ends } from '../fetcher.js';

// The two sources that need no seek of their own. Each widens the miss from `key` to `endKey`.

export function alongStream(piece: Piece, key: number, endKey: number, blockBytes: number, frames: number): Ends {
  // Enough that the transfer outweighs the seek (Lachesis), but no more than the stream has shown it wants.
  const efficientBytes = piece.costs.homeReadMs / piece.costs.homeMsPerByte;
  const aheadBytes = Math.min(efficientBytes, piece.request.streamBytes, MAX_FETCH_BYTES);
  // A small RAM tier gives more than its usual share, since only a request covered whole saves a seek.
  const roomBlocks = Math.min(Math.max(frames / 8, 2 * piece.blocks), frames / 2);
  return [key, endKey + Math.floor(Math.min(aheadBytes / blockBytes, roomBlocks))];
}

export function aroundMiss(piece: Piece, key: number, endKey: number, blockBytes: number, policy: SsdPolicy): Ends {
  const around = policy.fetchAround?.(piece);
  if (!around) return [key, endKey];
  const maxBlocks = MAX_FETCH_BYTES / blockBytes;
  return [
    Math.max(Math.min(around.key, key), key - maxBlocks),
    Math.min(Math.max(around.key + around.blocks, endKey), endKey + maxBlocks),
  ];
}
