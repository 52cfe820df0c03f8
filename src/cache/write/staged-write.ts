import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { NO_GAPS } from '../core/sectors.js';
import type { Uses } from '../parts.js';
import { Parcel } from '../ssd/ssd-write.js';
import type { Piece } from '../volume/request.js';

/** A write as whole blocks, on its way into fresh slots. The piece's blocks must be locked throughout. */
export class StagedWrite {
  private blocks: Uint8Array;
  private firstGaps = NO_GAPS;
  private lastGaps = NO_GAPS;
  private parcel: Parcel | undefined;

  constructor(
    private readonly parts: Uses<'blockBytes' | 'table' | 'ram' | 'ssd' | 'loader' | 'residency'>,
    private readonly piece: Piece,
    private readonly data: Uint8Array,
  ) {
    this.blocks = data;
  }

  /** Whether the blocks reached the SSD. Whatever the outcome, `finish` must follow. */
  async write(isOptional: boolean): Promise<boolean> {
    const { piece } = this;
    const { pool, device, packer } = this.parts.ssd;
    if (!piece.isAligned) await this.mergeWithEdges();
    this.parcel = new Parcel(device, pool, this.blocks);
    const [first, end] = [this.firstGaps === NO_GAPS ? 0 : 1, piece.blocks - (this.lastGaps === NO_GAPS ? 0 : 1)];
    const compressed = packer.compress(this.parcel, piece, first, end);
    if (compressed) await compressed;
    return this.parcel.write(!isOptional);
  }

  /** Points the blocks at their new slots, unless the SSD has failed since: a failed flush may have lost them. */
  map(isDirty: boolean): boolean {
    const { piece, parcel } = this;
    const { ssd, table, residency } = this.parts;
    if (!parcel || ssd.device.failure !== undefined || table.freeEntries < piece.blocks) return false;
    // Nothing may become dirty while requests go round the SSD.
    if (ssd.device.detour.isTaken) return false;
    const { volume } = piece;
    for (let index = 0; index < piece.blocks; index++) {
      const key = piece.key + index;
      const gaps = index === 0 ? this.firstGaps : index === piece.blocks - 1 ? this.lastGaps : NO_GAPS;
      const cachedBefore = table.total.cached;
      const entry = ssd.map(volume, key, parcel.placeOf(index), gaps, isDirty);
      if (table.total.cached > cachedBefore) {
        volume.counters.admittedBlocks++;
        residency.tellRam(volume, key, true);
      }
      residency.adopt(entry, piece);
    }
    return true;
  }

  finish(): void {
    this.parcel?.finish();
    if (this.blocks !== this.data) ioBuffers.give(this.blocks);
    this.parts.residency.makeRoom();
  }

  /** Fills in around the data from the cache alone: a commit must not wait for a read of the volume. */
  private async mergeWithEdges(): Promise<void> {
    const { piece } = this;
    this.blocks = ioBuffers.take(piece.blocks * this.parts.blockBytes);
    this.firstGaps = await this.loadEdge(0);
    if (piece.blocks > 1) this.lastGaps = await this.loadEdge(piece.blocks - 1);
    this.blocks.set(this.data, piece.skipBytes);
  }

  /** Returns the gaps that the block will have. */
  private async loadEdge(index: number): Promise<bigint> {
    const { table, ram, blockBytes } = this.parts;
    const key = this.piece.key + index;
    const positionBytes = index * blockBytes;
    const gaps = this.piece.gapsIn(index);
    if (gaps === NO_GAPS) return NO_GAPS;
    const frame = ram.find(key);
    if (frame >= 0) {
      this.blocks.set(ram.view(frame), positionBytes);
      return NO_GAPS;
    }
    for (let entry = table.find(key); entry >= 0; entry = table.find(key)) {
      const old = table.versionOf(entry, positionBytes);
      if ((gaps & old.gaps) === gaps) break;
      if (await this.parts.loader.loadOrFail([old], this.blocks)) return gaps & old.gaps;
    }
    this.blocks.fill(0, positionBytes, positionBytes + blockBytes);
    return gaps;
  }
}
