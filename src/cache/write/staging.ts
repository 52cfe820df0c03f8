import { ioBuffers } from '../../base/buffer-pool.js';
import type { Uses } from '../parts.js';
import type { Piece } from '../requests/piece.js';
import { NO_GAPS } from '../sectors.js';

/** A write as whole blocks, on its way into fresh slots. The piece's blocks must be locked throughout. */
export class StagedWrite {
  private blocks: Uint8Array;
  private firstGaps = NO_GAPS;
  private lastGaps = NO_GAPS;
  private slots: number[] | undefined;

  constructor(
    private readonly parts: Uses<'blockBytes' | 'table' | 'ram' | 'ssd' | 'loader' | 'residency'>,
    private readonly piece: Piece,
    private readonly data: Uint8Array,
  ) {
    this.blocks = data;
  }

  /** Whether the blocks reached the SSD. Whatever the outcome, `finish` must follow. */
  async write(isOptional: boolean): Promise<boolean> {
    const { pool, device } = this.parts.ssd;
    if (!this.piece.isAligned) await this.mergeWithEdges();
    this.slots = pool.tryTake(this.piece.blocks) ?? (await pool.take(this.piece.blocks, !isOptional));
    return this.slots !== undefined && device.write(this.slots, this.blocks);
  }

  /** Points the blocks at their new slots, unless the SSD has failed since: a failed flush may have lost them. */
  map(isDirty: boolean): boolean {
    const { piece, slots } = this;
    const { ssd, table, residency, blockBytes } = this.parts;
    if (!slots || ssd.device.failure !== undefined) return false;
    const { volume } = piece;
    for (let index = 0; index < slots.length; index++) {
      const key = piece.key + index;
      const gaps = index === 0 ? this.firstGaps : index === slots.length - 1 ? this.lastGaps : NO_GAPS;
      const checksum = ssd.device.checksumOf(ssd.device.blocksOf(this.blocks, index * blockBytes, 1));
      const cachedBefore = table.total.cached;
      const entry = ssd.map(volume, key, slots[index], checksum, gaps, isDirty);
      if (table.total.cached > cachedBefore) {
        volume.counters.admittedBlocks++;
        residency.tellRam(volume, key, true);
      }
      residency.adopt(entry, piece);
    }
    this.slots = [];
    return true;
  }

  finish(): void {
    if (this.slots) this.parts.ssd.pool.settle(this.slots);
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
