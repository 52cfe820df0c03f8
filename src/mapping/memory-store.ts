import { assert } from '../base/assert.js';
import { MIB } from '../base/units.js';
import { checkBatch, damaged } from './consistency.js';
import { SegmentChanges, SegmentMerger, segmentCount } from './segment.js';
import type { Geometry, JournalBatch, MappingStore, OpenRun } from './store.js';

/** A mapping store for modelled runs. Like the real one, it folds trusted batches into a checkpoint. */
export class MemoryStore implements MappingStore {
  pageCacheId = 'memory';
  private batches: JournalBatch[] = [{ sequence: 1, trustedSequence: 0, records: new Uint8Array(0) }];
  private checkpointSequence = 0;
  private saves = 0;
  private run: OpenRun | undefined;
  protected readonly copy: Uint8Array;
  private readonly checkpoint: Uint8Array[];
  private readonly folded: SegmentChanges;
  private readonly merger: SegmentMerger;

  constructor(
    private readonly geometry: Geometry,
    readonly segments = segmentCount(geometry),
    readonly copyBytes = MIB,
  ) {
    this.copy = new Uint8Array(copyBytes);
    this.checkpoint = new Array(segments).fill(new Uint8Array(0));
    this.folded = new SegmentChanges(segments, geometry.blockBytes);
    this.merger = new SegmentMerger(geometry, segments);
  }

  readState(): { sequence: number; run: OpenRun | undefined } {
    return { sequence: this.newest.sequence, run: this.run };
  }

  async readCopy(): Promise<Uint8Array | undefined> {
    return this.copy.slice();
  }

  async writeCopy(offsetBytes: number, bytes: Uint8Array): Promise<void> {
    this.copy.set(bytes, offsetBytes);
  }

  async readTail(): Promise<JournalBatch[]> {
    for (const batch of this.batches) checkBatch(batch, this.geometry.blockBytes);
    if (this.newest.trustedSequence !== this.checkpointSequence) throw damaged('its tail starts within a batch');
    return [...this.batches];
  }

  async readSegment(index: number): Promise<Uint8Array> {
    const journal = new SegmentChanges(this.segments, this.geometry.blockBytes);
    for (const { records } of this.batches) journal.add(records);
    return this.merger.merge(index, this.checkpoint[index], [this.folded.of(index), journal.of(index)]);
  }

  async save(batches: readonly JournalBatch[], run: OpenRun | undefined): Promise<void> {
    for (const batch of batches) {
      const isNew = batch.sequence > this.newest.sequence;
      const index = isNew ? this.batches.length : this.batches.findIndex(({ sequence }) => sequence === batch.sequence);
      assert(index >= 0, 'a batch is new or replaces one in the tail');
      this.batches[index] = batch;
    }
    this.run = run;
    this.fold();
  }

  private get newest(): JournalBatch {
    return this.batches[this.batches.length - 1];
  }

  private fold(): void {
    const trustedCount = this.batches.findIndex(({ sequence }) => sequence > this.newest.trustedSequence);
    for (const { sequence, records } of this.batches.splice(0, trustedCount)) {
      this.folded.add(records);
      this.checkpointSequence = sequence;
    }
    const index = this.saves++ % this.segments;
    if (this.folded.of(index).length <= this.checkpoint[index].length) return;
    this.checkpoint[index] = this.merger.merge(index, this.checkpoint[index], [this.folded.of(index)]);
    this.folded.forget(index);
  }
}
