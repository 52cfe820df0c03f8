import { checkBatch } from './consistency.js';
import { SegmentChanges, SegmentMerger, segmentCount } from './segment.js';
import type { Batch, Geometry, MappingStore } from './store.js';

/** A mapping store for modelled runs. Like the real one, it folds trusted batches into a checkpoint. */
export class MemoryStore implements MappingStore {
  protected batches: Batch[] = [{ sequence: 1, trustedSequence: 0, records: new Uint8Array(0) }];
  protected syncedSequence = 1;
  private readonly checkpoint: Uint8Array[];
  private readonly folded: SegmentChanges;
  private readonly merger: SegmentMerger;

  constructor(
    private readonly geometry: Geometry,
    readonly segments = segmentCount(geometry),
  ) {
    this.checkpoint = new Array(segments).fill(new Uint8Array(0));
    this.folded = new SegmentChanges(segments, geometry.blockBytes);
    this.merger = new SegmentMerger(geometry, segments);
  }

  async readTail(): Promise<Batch[]> {
    for (const batch of this.batches) checkBatch(batch, this.geometry.blockBytes);
    const { trustedSequence } = this.batches[this.batches.length - 1];
    return this.batches.filter(({ sequence }) => sequence > trustedSequence);
  }

  async readSegment(index: number): Promise<Uint8Array> {
    const journal = new SegmentChanges(this.segments, this.geometry.blockBytes);
    for (const { records } of this.batches) journal.add(records);
    return this.merger.merge(index, this.checkpoint[index], [this.folded.of(index), journal.of(index)]);
  }

  async append(batch: Batch): Promise<void> {
    this.batches.push(batch);
  }

  async sync(): Promise<void> {
    this.syncThrough(this.newestSequence);
  }

  async resolveTail(rewritten: readonly Batch[], seal: Batch): Promise<void> {
    for (const batch of rewritten) this.batches[batch.sequence - this.batches[0].sequence] = batch;
    this.batches.push(seal);
    this.syncThrough(seal.sequence);
  }

  protected get newestSequence(): number {
    return this.batches[this.batches.length - 1].sequence;
  }

  protected syncThrough(sequence: number): void {
    if (sequence <= this.syncedSequence) return;
    this.syncedSequence = sequence;
    const first = this.batches[0].sequence;
    const trustedCount = this.batches[sequence - first].trustedSequence - first + 1;
    for (const { records } of this.batches.splice(0, trustedCount)) this.folded.add(records);
    const index = sequence % this.segments;
    if (this.folded.of(index).length <= this.checkpoint[index].length) return;
    this.checkpoint[index] = this.merger.merge(index, this.checkpoint[index], [this.folded.of(index)]);
    this.folded.forget(index);
  }
}
