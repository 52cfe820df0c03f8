import { assert } from '../../base/assert.js';
import type { Codec, Urgency } from '../../base/compression/codec.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { GROUP_CELLS, isPacked, PLAIN, packedShape, type SlotLocation, ZEROES } from '../../mapping/shape.js';
import type { Access } from '../../policies/policy.js';
import type { CellAllocator } from './cell-allocator.js';
import type { Compressor, PackingPlan } from './compressor.js';
import { partOf, type SlotDevice, type SlotWrite } from './slot-device.js';
import type { SlotPool } from './slot-pool.js';

/** What is stored together: a pack, or one block. */
interface Item extends SlotWrite {
  slot: number;
  readonly firstBlock: number;
  readonly blocks: number;
  /** Of its first block. */
  readonly shape: number;
  isMapped: boolean;
  checksum: number;
}

const NO_BYTES = new Uint8Array(0);

/** Writes whole blocks to newly allocated slots: `compress`, `write`, `locationOf` each block, and in any case `finish`. */
export class SsdWrite {
  /** By block. */
  private readonly items: Item[];
  private packs: Uint8Array | undefined;
  private isAllocated = false;

  constructor(
    private readonly device: SlotDevice,
    private readonly pool: SlotPool,
    private readonly compressor: Compressor,
    private readonly data: Uint8Array,
  ) {
    this.items = Array.from({ length: data.length / device.blockBytes }, (_, block) => this.plainItem(block));
  }

  /** Compresses the blocks from `first` to `end`. Returns nothing if there is nothing to wait for. */
  compress(access: Access, first = 0, end = access.blocks): Promise<unknown> | undefined {
    const plan = this.compressor.plan(access, first, end);
    return plan && this.packAll(plan);
  }

  /** Whether every block reached the SSD. */
  async write(waitsForOthers: boolean): Promise<boolean> {
    const { pool, items } = this;
    const allocate = (cells: Pick<CellAllocator, 'take'>): void => this.allocateSlots(cells);
    const blocks = items.reduce((sum, { shape }) => sum + (shape === ZEROES ? 0 : 1), 0);
    if (!pool.tryAllocate(blocks, allocate) && !(await pool.allocate(blocks, allocate, waitsForOthers))) return false;
    const stored = this.stored();
    const written = this.device.write(stored);
    for (const each of stored) each.checksum = this.device.checksumOf(each.bytes);
    return written;
  }

  /** For a block that is about to be mapped. Its slot stays in use until `finish`, even if the block is evicted. */
  locationOf(block: number): SlotLocation {
    assert(this.isAllocated, 'a block is mapped only after it is written');
    const stored = this.items[block];
    if (!stored.isMapped && stored.shape !== ZEROES) this.pool.addReference(stored.slot, stored.shape);
    stored.isMapped = true;
    const shape = isPacked(stored.shape) ? stored.shape + block - stored.firstBlock : stored.shape;
    return { slot: stored.slot, shape, checksum: stored.checksum };
  }

  finish(): void {
    const { pool } = this;
    if (this.packs) ioBuffers.give(this.packs);
    if (!this.isAllocated) return;
    for (const { slot, shape, isMapped } of this.stored()) {
      if (isMapped) pool.dropReference(slot, shape);
      else pool.freeUnused(slot, shape);
    }
    pool.endWrite();
  }

  private stored(): Item[] {
    return this.items.filter(({ shape, firstBlock }, block) => shape !== ZEROES && firstBlock === block);
  }

  private plainItem(block: number): Item {
    const { blockBytes } = this.device;
    return item(block, 1, PLAIN, partOf(this.data, block * blockBytes, blockBytes));
  }

  private packAll({ codec, first, end, packBlocks, skipBlocks, urgency }: PackingPlan): Promise<unknown> | undefined {
    const jobs: Promise<void>[] = [];
    const isWilling = codec.isWilling(urgency);
    for (let start = first - skipBlocks; start < end; start += packBlocks) {
      let [from, to] = [Math.max(start, first), Math.min(start + packBlocks, end)];
      let compressible = 0;
      for (let block = from; block < to; block++) {
        const verdict = codec.judge(this.items[block].bytes);
        if (verdict === 'zeroes') this.items[block] = item(block, 1, ZEROES, NO_BYTES);
        if (verdict !== 'noise') compressible++;
      }
      while (from < to && this.items[from].shape === ZEROES) from++;
      while (from < to && this.items[to - 1].shape === ZEROES) to--;
      const couldShrink = compressible > 0 && (to - from) * this.pool.blockCells > 1;
      if (isWilling && couldShrink) jobs.push(this.pack(codec, from, to - from, urgency));
    }
    return jobs.length > 1 ? Promise.all(jobs) : jobs[0];
  }

  private async pack(codec: Codec, firstBlock: number, blocks: number, urgency: Urgency): Promise<void> {
    const { blockBytes, cellBytes } = this.device;
    const [positionBytes, plainBytes] = [firstBlock * blockBytes, blocks * blockBytes];
    this.packs ??= ioBuffers.take(this.data.length);
    const into = partOf(this.packs, positionBytes, plainBytes - cellBytes);
    const usedBytes = await codec.compress(partOf(this.data, positionBytes, plainBytes), into, urgency);
    if (usedBytes === 0) return;
    const cells = Math.ceil(usedBytes / cellBytes);
    const bytes = partOf(into, 0, cells * cellBytes).fill(0, usedBytes);
    this.items.fill(item(firstBlock, blocks, packedShape(cells, blocks, 0), bytes), firstBlock, firstBlock + blocks);
  }

  /** A pack that finds no hole goes plain. Plain neighbours stay together where they can, to be read in one go. */
  private allocateSlots(cells: Pick<CellAllocator, 'take'>): void {
    const { items } = this;
    const { blockCells } = this.pool;
    this.isAllocated = true;
    for (let block = 0; block < items.length; ) {
      const first = items[block];
      if (first.shape !== PLAIN) {
        if (first.shape !== ZEROES) first.slot = cells.take(first.bytes.length / this.device.cellBytes);
        if (first.slot >= 0) block += first.blocks;
        else for (let each = block; each < block + first.blocks; each++) items[each] = this.plainItem(each);
        continue;
      }
      let run = 1;
      while (run * blockCells < GROUP_CELLS && items[block + run]?.shape === PLAIN) run++;
      let slot = cells.take(run * blockCells);
      while (slot < 0) slot = cells.take(--run * blockCells);
      for (; run > 0; run--, slot += blockCells) items[block++].slot = slot;
    }
  }
}

function item(firstBlock: number, blocks: number, shape: number, bytes: Uint8Array): Item {
  return { slot: 0, firstBlock, blocks, shape, bytes, isMapped: false, checksum: 0 };
}
