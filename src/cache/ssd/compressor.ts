import type { Codec, Urgency } from '../../base/compression/codec.js';
import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import type { Access } from '../../policies/policy.js';
import type { EngineContext } from '../core/context.js';

const SMALL_PAGE_BYTES = 8 * KIB;
const LARGE_PAGE_BYTES = 16 * KIB;
const MOST_VOTES = 64;
/** With this share of misses among what is stored, the database waits for its disks and not for the processor. */
const SEEKING_SHARE = 0.05;
const SMOOTHING = 1 / 256;

/** Which blocks of a write to compress, and in packs of how many. Packs start where a database page does. */
export interface PackingPlan {
  readonly codec: Codec;
  readonly first: number;
  readonly end: number;
  readonly packBlocks: number;
  /** The first pack is this many blocks short. */
  readonly skipBlocks: number;
  readonly urgency: Urgency;
}

/**
 * Decides what is compressed together. A pack is one database page, because a page is read, rewritten and evicted whole:
 * its room is then free at once, and nothing ever has to be copied to reclaim it.
 */
export class Compressor {
  /** Guesses each volume's page size. A negative count means that most one-page requests were for a small page. */
  private readonly votes = new Int8Array(MAX_VOLUMES);
  private readonly lastPageKeys = new Float64Array(MAX_VOLUMES);
  private missShare = 0;

  constructor(
    private readonly context: EngineContext,
    private readonly codec: Codec | undefined,
  ) {}

  /** Plans for the access's blocks from `first` to `end`. Returns nothing if compression is off. */
  plan(access: Access, first: number, end: number): PackingPlan | undefined {
    const { codec } = this;
    const { blockBytes, settings } = this.context;
    if (!codec || settings.compression !== 'auto') return undefined;
    const { cause, key } = access;
    const id = volumeIdOf(key);
    const isRequest = cause === 'read' || cause === 'write';
    const lengthBytes = (end - first) * blockBytes;
    if (isRequest && (lengthBytes === SMALL_PAGE_BYTES || lengthBytes === LARGE_PAGE_BYTES)) {
      const vote = lengthBytes === SMALL_PAGE_BYTES ? -1 : 1;
      if (this.votes[id] * vote < MOST_VOTES) this.votes[id] += vote;
      this.lastPageKeys[id] = key + first;
    }
    this.missShare += ((cause === 'write' ? 0 : 1) - this.missShare) * SMOOTHING;
    const packBlocks = Math.ceil((this.votes[id] < 0 ? SMALL_PAGE_BYTES : LARGE_PAGE_BYTES) / blockBytes);
    // Pages are aligned to 4 KiB only. What is fetched around a miss is most likely in step with it.
    const isInStep = isRequest || end - first <= packBlocks;
    const skipBlocks = isInStep ? 0 : (((key - this.lastPageKeys[id]) % packBlocks) + packBlocks) % packBlocks;
    return { codec, first, end, packBlocks, skipBlocks, urgency: this.urgencyOf(access) };
  }

  private urgencyOf({ cause }: Access): Urgency {
    if (cause !== 'write') return 'background';
    return this.missShare >= SEEKING_SHARE ? 'saves-seeks' : 'optional';
  }
}
