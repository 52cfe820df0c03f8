import { Columns, segmentCount } from './columns.js';
import { applyRecords } from './records.js';
import type { Batch, Geometry, MappingStore, MappingVisitor } from './store.js';

/** A mapping store for modelled runs. Like the real one, it folds trusted batches into a checkpoint. */
export class MemoryStore implements MappingStore {
  protected batches: Batch[] = [{ sequence: 1, trustedSequence: 0, records: new Uint8Array(0) }];
  protected syncedSequence = 1;
  private readonly checkpoint: Columns;

  constructor(geometry: Geometry) {
    this.checkpoint = new Columns(geometry.slots, geometry.blockBytes);
  }

  async load(visitor: MappingVisitor): Promise<void> {
    for (let index = 0; index < segmentCount(this.checkpoint.entries); index++) {
      visitor.segment(index, this.checkpoint.encodeSegment(index));
    }
    for (const batch of this.batches) visitor.batch(batch);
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
    for (const batch of this.batches.splice(0, trustedCount)) applyRecords(this.checkpoint, batch.records);
  }
}
