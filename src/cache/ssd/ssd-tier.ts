import { assert } from '../../base/assert.js';
import type { IoError } from '../../base/errors.js';
import type { DeviceCounters } from '../../devices/io-timer.js';
import { MAPPED } from '../../mapping/columns.js';
import { blocksOf, cellsOf, ZEROES } from '../../mapping/shape.js';
import type { EngineContext } from '../core/context.js';
import type { BlockTable, BlockVersion } from '../table/block-table.js';
import { Compressor } from './compressor.js';
import type { JournaledMapping } from './journaled-mapping.js';
import { PlainWrite } from './plain-write.js';
import { ReadErrors } from './read-errors.js';
import type { FailedRead, SlotDevice } from './slot-device.js';
import type { SlotPool } from './slot-pool.js';
import { SlotRead } from './slot-read.js';
import { SsdWrite } from './ssd-write.js';
import { WriteLimit, type WriteLimitStatus } from './write-limit.js';

/** The SSD as the rest of the engine sees it: reading and writing blocks, the room left, and whether it may be used. */
export class SsdTier {
  private readonly compressor: Compressor;
  private readonly writeLimit: WriteLimit;
  private readonly readErrors: ReadErrors;

  constructor(
    private readonly context: EngineContext,
    private readonly table: BlockTable,
    private readonly device: SlotDevice,
    private readonly pool: SlotPool,
    private readonly mapping: Pick<JournaledMapping, 'failure'>,
  ) {
    this.compressor = new Compressor(context, device.codec);
    this.writeLimit = new WriteLimit(context.clock, pool.slots * context.blockBytes, () => this.counters.writtenBytes);
    this.readErrors = new ReadErrors(context);
  }

  /** Why it is out of service. Nothing new is cached until a restart, and all that is dirty is written back. */
  get failure(): unknown {
    return this.device.failure ?? this.readErrors.failure;
  }

  /** Whether requests go round it because it hangs. */
  get isBypassed(): boolean {
    return this.device.bypass.isActive;
  }

  /** An SSD that only fails writes still serves hits. One that fails reads may take seconds over each. */
  get servesCleanBlocks(): boolean {
    return !this.isBypassed && this.readErrors.failure === undefined;
  }

  /** Until the whole mapping is loaded, it is not known which slots are free or which blocks are dirty. */
  get isLoaded(): boolean {
    return this.pool.isOpen;
  }

  get acceptsBlocks(): boolean {
    return this.failure === undefined && !this.isBypassed && this.mapping.failure === undefined && this.isLoaded;
  }

  get acceptsCleanBlocks(): boolean {
    return this.acceptsBlocks && this.writeLimit.allowsCopies;
  }

  get acceptsDirtyBlocks(): boolean {
    return this.acceptsBlocks && this.writeLimit.allowsWriteBack;
  }

  /** How many uncompressed blocks it holds. */
  get slots(): number {
    return this.pool.slots;
  }

  /** How many more uncompressed blocks fit, once the slots that no entry uses are free again. */
  get unusedBlocks(): number {
    return this.pool.unusedBlocks;
  }

  get zeroBlocks(): number {
    return this.pool.zeroBlocks;
  }

  get storedBytes(): number {
    return this.pool.liveCells * this.device.cellBytes;
  }

  get counters(): DeviceCounters {
    return this.context.timers.ssd.snapshot();
  }

  get writeLimitStatus(): WriteLimitStatus | undefined {
    return this.writeLimit.status();
  }

  /** An entry's share of its slot, which grows as the other blocks of its pack leave. */
  storedBytesOf(entry: number): number {
    const { slots, shapes } = this.table.columns;
    if (shapes[entry] === ZEROES) return 0;
    const sharers = Math.min(this.pool.referencesTo(slots[entry]), blocksOf(shapes[entry]));
    return (cellsOf(shapes[entry], this.pool.blockCells) * this.device.cellBytes) / sharers;
  }

  checksumOf(block: Uint8Array): number {
    return this.device.checksumOf(block);
  }

  /** Reads versions into a buffer. Returns those that it could not deliver, being either replaced meanwhile or bad. */
  async read(versions: readonly BlockVersion[], into: Uint8Array): Promise<readonly FailedRead[]> {
    const { reuses } = this.pool;
    let failed = await this.device.read(versions, into);
    // The second try reads one block at a time, so that a bad sector fails only its own block.
    if (failed.length > 0) {
      failed = (await Promise.all(failed.map(({ version }) => this.device.read([version], into)))).flat();
    }
    if (reuses === this.pool.reuses) return failed;
    const replaced = versions.filter((version) => !this.table.isCurrent(version));
    return [...failed, ...replaced.map((version) => ({ version }))];
  }

  /** A block was given up because the device failed to read it. */
  noteReadError(error: IoError): void {
    this.readErrors.add(error);
  }

  /** `data` is whole blocks. The caller must call `finish` on the result. */
  beginWrite(data: Uint8Array): SsdWrite {
    return new SsdWrite(this.device, this.pool, this.compressor, data);
  }

  newSlotRead(done: (isIntact: boolean) => void): SlotRead {
    return new SlotRead(this.table, this.device, this.pool, done);
  }

  newPlainWrite(done: (isWritten: boolean) => void): PlainWrite {
    return new PlainWrite(this.device, this.pool, this.compressor, done);
  }

  applySettings(): void {
    this.writeLimit.configure(this.context.settings.writeLimit);
  }

  /** A hung SSD may be bypassed only while it holds the only copy of nothing. */
  noteHung(isHung: boolean): void {
    this.device.bypass.update(isHung, this.isLoaded && this.table.total.dirty === 0);
  }

  /** Frees the slots that recovery can no longer need. */
  reclaimSlots(): Promise<void> {
    return this.pool.reclaim();
  }

  /** Checks that each slot belongs to just the entries that name it. It walks the cache, so only tests call it. */
  checkInvariants(): void {
    const { table, pool } = this;
    if (!this.isLoaded) return;
    const { slots, shapes } = table.columns;
    const references = new Map<number, number>();
    let [cells, zeroBlocks] = [0, 0];
    for (let entry = 0; entry < table.end; entry++) {
      if (table.is(entry, MAPPED) && shapes[entry] === ZEROES) zeroBlocks++;
      if (!table.is(entry, MAPPED) || shapes[entry] === ZEROES) continue;
      const count = (references.get(slots[entry]) ?? 0) + 1;
      assert(count <= blocksOf(shapes[entry]), 'a slot has no more entries than blocks');
      references.set(slots[entry], count);
      if (count === 1) cells += cellsOf(shapes[entry], pool.blockCells);
    }
    for (const [slot, count] of references) assert(pool.referencesTo(slot) === count, 'a slot counts its entries');
    assert(zeroBlocks === pool.zeroBlocks, 'the blocks of zeroes are counted');
    assert(cells === pool.liveCells, 'the live cells are those that entries name');
    assert(!this.isBypassed || table.total.dirty === 0, 'nothing is dirty while the SSD is bypassed');
  }
}
