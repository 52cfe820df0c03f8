import type { Urgency } from '../../base/compression/codec.js';
import { MAX_VOLUMES, volumeIdOf } from '../../base/io/block-key.js';
import { KIB } from '../../base/units.js';
import type { Access } from '../../policies/policy.js';
import type { SlotDevice } from './slot-device.js';
import type { Parcel } from './ssd-write.js';

const SMALL_PAGE_BYTES = 8 * KIB;
const LARGE_PAGE_BYTES = 16 * KIB;
const MOST_VOTES = 64;
/** With this share of misses among what is stored, the database waits for its disks and not for the processor. */
const SEEKING_SHARE = 0.05;
const SMOOTHING = 1 / 256;

/**
 * Decides what is compressed together. A pack is one database page, because a page is read, rewritten and evicted whole:
 * its room is then free at once, and nothing ever has to be copied to reclaim it.
 */
export class Packer {
  isOn = false;
  /** By volume. Below zero, most requests for a page were for a small one. */
  private readonly votes = new Int8Array(MAX_VOLUMES);
  private readonly lastPageKeys = new Float64Array(MAX_VOLUMES);
  private missShare = 0;

  constructor(private readonly device: SlotDevice) {}

  /** Compresses the access's blocks from `first` to `end`. Returns nothing if there is nothing to wait for. */
  compress(parcel: Parcel, access: Access, first = 0, end = access.blocks): Promise<unknown> | undefined {
    const { codec, blockBytes } = this.device;
    if (!codec || !this.isOn) return undefined;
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
    return parcel.compress(codec, { first, end, packBlocks, skipBlocks, urgency: this.urgencyOf(access) });
  }

  private urgencyOf({ cause }: Access): Urgency {
    if (cause !== 'write') return 'background';
    return this.missShare >= SEEKING_SHARE ? 'saves-seeks' : 'optional';
  }
}
