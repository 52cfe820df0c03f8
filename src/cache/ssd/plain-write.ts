import { IoRequest } from '../../base/io/io-request.js';
import { GROUP_CELLS, PLAIN, type SlotLocation } from '../../mapping/shape.js';
import type { Access } from '../../policies/policy.js';
import type { CellAllocator } from './cell-allocator.js';
import type { Compressor } from './compressor.js';
import type { SlotDevice } from './slot-device.js';
import type { SlotPool } from './slot-pool.js';

/**
 * Writes a few blocks as they are to new slots in a row, in one request. Unlike `SsdWrite` it never waits for room, and
 * is used again and again: `tryAllocate`, `start`, `locationOf` each block, and in any case `finish`.
 */
export class PlainWrite {
  private readonly io = new IoRequest();
  private readonly locations = Array.from({ length: GROUP_CELLS }, () => ({ slot: 0, shape: PLAIN, checksum: 0 }));
  private blocks = 0;
  private firstSlot = -1;
  private mappedBlocks = 0;

  constructor(
    private readonly device: SlotDevice,
    private readonly pool: SlotPool,
    private readonly compressor: Compressor,
    private readonly done: (isWritten: boolean) => void,
  ) {
    this.io.operation = 'write';
  }

  /** Returns false, and needs no `finish`, if the data may shrink or there is no hole for all of it. */
  tryAllocate(data: Uint8Array): boolean {
    const { device, pool } = this;
    this.blocks = data.length / device.blockBytes;
    if (this.blocks * pool.blockCells > GROUP_CELLS) return false;
    for (let block = 0; block < this.blocks; block++) {
      if (!this.compressor.leavesPlain(device.blockOf(data, block))) return false;
    }
    if (!pool.tryAllocate(this.blocks, this.takeSlots)) return false;
    if (this.firstSlot < 0) pool.endWrite();
    this.io.buffer = data;
    this.mappedBlocks = 0;
    return this.firstSlot >= 0;
  }

  start(access: Access): void {
    const { device, io } = this;
    this.compressor.noteStored(access, 0, this.blocks);
    for (let block = 0; block < this.blocks; block++) {
      this.locations[block].slot = this.slotOf(block);
      this.locations[block].checksum = device.checksumOf(device.blockOf(io.buffer, block));
    }
    device.submit(io, this.firstSlot, this.afterWrite);
  }

  /** For each block in turn, as it is about to be mapped. Its slot stays in use until `finish`, even if it is evicted. */
  locationOf(block: number): SlotLocation {
    this.pool.addReference(this.slotOf(block), PLAIN);
    this.mappedBlocks = block + 1;
    return this.locations[block];
  }

  finish(): void {
    for (let block = 0; block < this.blocks; block++) {
      if (block < this.mappedBlocks) this.pool.dropReference(this.slotOf(block), PLAIN);
      else this.pool.freeUnused(this.slotOf(block), PLAIN);
    }
    this.pool.endWrite();
  }

  private slotOf(block: number): number {
    return this.firstSlot + block * this.pool.blockCells;
  }

  private readonly takeSlots = (cells: Pick<CellAllocator, 'take'>): void => {
    this.firstSlot = cells.take(this.blocks * this.pool.blockCells);
  };

  private readonly afterWrite = (_: IoRequest, error: unknown): void => {
    if (error !== undefined) this.device.noteFailure(error);
    this.done(error === undefined);
  };
}
