import type { Codec, Urgency } from '../../base/compression/codec.js';
import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import type { Access, Cause } from '../../policies/policy.js';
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

function isRequest({ cause }: Access): boolean {
  return cause === 'read' || cause === 'write';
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
    const { blockBytes } = this.context;
    if (!codec || !this.isOn) return undefined;
    this.noteStored(access, first, end);
    const { key } = access;
    const id = volumeIdOf(key);
    const packBlocks = Math.ceil((this.votes[id] < 0 ? SMALL_PAGE_BYTES : LARGE_PAGE_BYTES) / blockBytes);
    // Pages are aligned to 4 KiB only. What is fetched around a miss is most likely in step with it.
    const isInStep = isRequest(access) || end - first <= packBlocks;
    const skipBlocks = isInStep ? 0 : (((key - this.lastPageKeys[id]) % packBlocks) + packBlocks) % packBlocks;
    return { codec, first, end, packBlocks, skipBlocks, urgency: this.urgencyOf(access.cause) };
  }

  /** Whether a block that a client writes now is sure to be stored as it is. */
  leavesPlain(block: Uint8Array): boolean {
    const { codec } = this;
    if (!codec || !this.isOn) return true;
    const verdict = codec.judge(block);
    return verdict === 'noise' || (verdict === 'compressible' && !codec.isWilling(this.urgencyOf('write')));
  }

  /** Learns the volume's page size, and how much of what is stored was missed. `plan` does this too. */
  noteStored(access: Access, first: number, end: number): void {
    const id = volumeIdOf(access.key);
    const lengthBytes = (end - first) * this.context.blockBytes;
    if (isRequest(access) && (lengthBytes === SMALL_PAGE_BYTES || lengthBytes === LARGE_PAGE_BYTES)) {
      const vote = lengthBytes === SMALL_PAGE_BYTES ? -1 : 1;
      if (this.votes[id] * vote < MOST_VOTES) this.votes[id] += vote;
      this.lastPageKeys[id] = access.key + first;
    }
    this.missShare += ((access.cause === 'write' ? 0 : 1) - this.missShare) * SMOOTHING;
  }

  private get isOn(): boolean {
    return this.context.settings.compression === 'auto';
  }

  private urgencyOf(cause: Cause): Urgency {
    if (cause !== 'write') return 'background';
    return this.missShare >= SEEKING_SHARE ? 'saves-seeks' : 'optional';
  }
}
