import { UserError } from '../base/errors.js';
import { blockKey } from '../base/io/block-key.js';
import { KeyIndex } from '../base/structures/key-index.js';
import type { TraceRequest } from '../trace/request.js';
import { batchesOf, type SpooledTrace } from '../trace/spool.js';
import { blockCount, firstBlock } from './blocks.js';

const MOST_ACCESSES = 100_000_000;
/** Positions count from 1, so a zeroed array says that no block is read again. */
const NEVER = 0;

function accessesOf(request: TraceRequest, blockBytes: number): number {
  return request.operation === 'read' || request.operation === 'write' ? blockCount(request, blockBytes) : 0;
}

/** When each block is next read. A block that is written first is never needed: the write brings it in anyway. */
export class FutureReads {
  private readonly index: KeyIndex;
  /** For each access to a block, in the trace's order: the position of that block's next read. */
  private readonly following: Uint32Array;
  /** The same for each distinct block, as of now. */
  private readonly upcoming: Uint32Array;
  private position = 0;

  constructor(
    trace: SpooledTrace,
    private readonly blockBytes: number,
  ) {
    let accesses = 0;
    for (const batch of batchesOf(trace)) for (const request of batch) accesses += accessesOf(request, blockBytes);
    if (accesses > MOST_ACCESSES) {
      const problem = `belady looks ahead over at most ${MOST_ACCESSES} block accesses, and the trace has ${accesses}.`;
      throw new UserError(problem, 'Leave it out, shorten the trace, or raise --block-size.');
    }
    const keys = new Float64Array(accesses);
    const latest = new Uint32Array(accesses);
    this.index = new KeyIndex(keys);
    this.following = new Uint32Array(accesses + 1);
    this.upcoming = new Uint32Array(accesses);
    let [blocks, position] = [0, 0];
    const note = (key: number, isRead: boolean): void => {
      const next = isRead ? position : NEVER;
      let block = this.index.find(key);
      if (block >= 0) this.following[latest[block]] = next;
      else {
        block = blocks++;
        keys[block] = key;
        this.index.add(block);
        this.upcoming[block] = next;
      }
      latest[block] = position;
    };
    for (const batch of batchesOf(trace)) {
      for (const request of batch) {
        const first = blockKey(request.volume, firstBlock(request, blockBytes));
        for (let key = first, end = first + accessesOf(request, blockBytes); key < end; key++) {
          position++;
          note(key, request.operation === 'read');
        }
      }
    }
  }

  /** Moves past the trace's next request. */
  pass(request: TraceRequest): void {
    const first = blockKey(request.volume, firstBlock(request, this.blockBytes));
    for (let key = first, end = first + accessesOf(request, this.blockBytes); key < end; key++) {
      this.upcoming[this.index.find(key)] = this.following[++this.position];
    }
  }

  /** A position that grows with time, or Infinity. */
  nextRead(key: number): number {
    const block = this.index.find(key);
    return block < 0 || this.upcoming[block] === NEVER ? Number.POSITIVE_INFINITY : this.upcoming[block];
  }
}
