import { MemoryStore } from '../../src/mapping/memory-store.js';
import { INJECTED } from './life.js';

/** A mapping store that a power cut sets back to any batch since its last sync. */
export class FaultyStore extends MemoryStore {
  faults = { append: 0, sync: 0, read: 0 };

  constructor(geometry, random, segments) {
    super(geometry, segments);
    this.random = random;
  }

  storeFor(life) {
    const failOr = (fault, effect) => () => {
      if (this.random.chance(this.faults[fault])) throw INJECTED;
      return effect();
    };
    return {
      segments: this.segments,
      readTail: () => life.operate(0.1, () => this.readTail()),
      readSegment: (index) => {
        const read = () => this.readSegment(index);
        // A start that cannot read what it needs ends with an error.
        const effect = life.hasOpened ? failOr('read', read) : read;
        return life.operate(this.random.pick([0.1, life.loadsSlowly ? 300 : 10]), effect);
      },
      append: (batch) =>
        life.operate(
          0.05,
          failOr('append', () => this.append(batch)),
        ),
      sync: () => {
        const sequence = this.newestSequence;
        return life.operate(
          this.random.pick([0.1, 2]),
          failOr('sync', () => this.syncThrough(sequence)),
        );
      },
      resolveTail: (rewritten, seal) => life.operate(0.5, () => this.resolveTail(rewritten, seal)),
    };
  }

  cutPower() {
    const unsynced = this.newestSequence - this.syncedSequence;
    this.batches.length -= this.random.pick([0, unsynced, this.random.below(unsynced + 1)]);
    this.syncThrough(this.newestSequence);
  }
}
