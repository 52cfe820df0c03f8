import { panicIfBug } from '../../base/assert.js';
import { sleep } from '../../base/async/clock.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import { volumeIdOf } from '../../base/io/block-key.js';
import { freeBuffer } from '../../base/memory/free-buffer.js';
import { DIRTY } from '../../mapping/columns.js';
import { damaged } from '../../mapping/consistency.js';
import { SEGMENT_RUN_KEYS, segmentOf } from '../../mapping/segment.js';
import type { MappingStore } from '../../mapping/store.js';
import { NO_HINT } from '../../policies/hint.js';
import type { EngineContext } from '../core/context.js';
import type { SlotPool } from '../ssd/slot-pool.js';
import type { BlockTable } from '../table/block-table.js';
import { LOST } from '../table/entry-state.js';
import { NOMINAL_COSTS } from '../volume/costs.js';
import type { Volume } from '../volume/volume.js';
import type { SpaceManager } from './space-manager.js';

/** One segment is decoded while the next is read. A segment that a client needs waits behind both. */
const SEGMENTS_AT_ONCE = 2;
const MOST_SAMPLED_ENTRIES = 2 ** 20;

/**
 * Loads the mapping's segments into the table, the slot pool and the policy, while clients are served. A request first
 * has its own segments loaded, so it never meets a block of which the stored mapping knows more than the table.
 * Nothing new is cached until the last segment is in, because only then is it known which slots are free.
 */
export class MappingLoader {
  /** By segment. One that could not be read is tried again whenever it is needed. */
  private readonly failures = new Map<number, unknown>();
  private loadedSegments = 0;
  private readonly isLoaded: Uint8Array;
  private readonly loads = new Map<number, Promise<void>>();
  private readonly loadingAll = new SingleFlight(() => this.loadAndOpen());

  constructor(
    private readonly context: EngineContext,
    private readonly store: MappingStore,
    private readonly table: BlockTable,
    private readonly pool: SlotPool,
    private readonly space: SpaceManager,
  ) {
    this.isLoaded = new Uint8Array(store.segments);
  }

  /** Why a segment is missing. The other segments are served. */
  get failure(): unknown {
    return this.failures.values().next().value;
  }

  get isDone(): boolean {
    return this.pool.isOpen;
  }

  get doneShare(): number {
    return this.isDone ? 1 : this.loadedSegments / (this.store.segments + 1);
  }

  /** Returns nothing if the mapping of these keys is in memory already. */
  loadRange(key: number, endKey: number): Promise<unknown> | undefined {
    const { segments } = this.store;
    const missing = new Set<number>();
    for (let next = key - (key % SEGMENT_RUN_KEYS); next < endKey; next += SEGMENT_RUN_KEYS) {
      if (missing.size === segments - this.loadedSegments) break;
      const index = segmentOf(next, segments);
      if (!this.isLoaded[index]) missing.add(index);
    }
    if (missing.size === 0) return undefined;
    return Promise.all([...missing].map((index) => this.load(index))).catch((error) => {
      throw new IoError('EIO', messageOf(error), { cause: error });
    });
  }

  /** Loads segments that hold a volume's keys until `isEnough`, or until it has taken as long as a start may. */
  async loadSample({ firstKey, endKey }: Volume, isEnough: () => boolean): Promise<void> {
    const { table } = this;
    const mostEntries = table.end + MOST_SAMPLED_ENTRIES;
    for (let next = firstKey; next < endKey && this.loadedSegments < this.store.segments; next += SEGMENT_RUN_KEYS) {
      if (isEnough() || table.end >= mostEntries || this.failure !== undefined || this.context.tasks.isClosing) return;
      // An error is kept in `failures`, here and in `loadFirst`.
      await this.loadRange(next, next + 1)?.catch(panicIfBug);
    }
  }

  async loadFirst(segments: number): Promise<void> {
    let next = 0;
    const loadRest = async (): Promise<void> => {
      while (next < Math.min(segments, this.store.segments) && !this.context.tasks.isClosing) {
        await this.load(next++).catch(panicIfBug);
      }
    };
    await Promise.all(Array.from({ length: SEGMENTS_AT_ONCE }, loadRest));
    if (this.failure !== undefined) throw this.failure;
  }

  async loadAll(): Promise<void> {
    if (!this.isDone) await this.context.tasks.run(() => this.loadingAll.run());
  }

  private async loadAndOpen(): Promise<void> {
    const { clock, tasks } = this.context;
    const stopIfClosing = (): void => {
      if (tasks.isClosing) throw new UserError('The daemon is stopping.', 'Run the command again afterwards.');
    };
    await this.loadFirst(this.store.segments);
    stopIfClosing();
    await this.pool.open(() => sleep(clock, 0).then(stopIfClosing));
  }

  private load(index: number): Promise<void> {
    let load = this.loads.get(index);
    if (!load) {
      load = this.store.readSegment(index).then(
        (bytes) => {
          this.restore(bytes);
          freeBuffer(bytes);
          this.isLoaded[index] = 1;
          this.loadedSegments++;
          this.failures.delete(index);
        },
        (error) => {
          // It may be tried again, because nothing of it is in memory. One that fails in `restore` may not.
          this.loads.delete(index);
          throw error;
        },
      );
      load.catch((error) => {
        panicIfBug(error);
        this.failures.set(index, error);
      });
      this.loads.set(index, load);
    }
    return load;
  }

  private restore(bytes: Uint8Array): void {
    const { table, pool, space } = this;
    const { keys, states, slots, shapes } = table.columns;
    const first = table.stage(bytes);
    const end = first + table.columns.countIn(bytes);
    for (let entry = first; entry < end; entry++) {
      if (pool.restore(slots[entry], shapes[entry])) continue;
      states.fill(0, first, end);
      throw damaged('it uses one slot twice');
    }
    table.indexStaged(end);
    // One object serves millions of calls.
    const access = {
      cause: 'recovery' as const,
      key: 0,
      blocks: 1,
      sequential: false,
      hint: NO_HINT,
      costs: NOMINAL_COSTS,
    };
    const orphans: number[] = [];
    let volume: Volume | undefined;
    for (let entry = first; entry < end; entry++) {
      const key = keys[entry];
      const state = states[entry];
      if (volume?.id !== volumeIdOf(key)) {
        volume = table.volumeOf(entry);
        if (volume) access.costs = volume.costs.forPolicy;
      }
      if (volume && key < volume.endKey) {
        access.key = key;
        space.restore(entry, state, access);
      } else {
        // Its volume is absent or has shrunk, so there is nowhere to write it back to.
        table.restore(entry, state & DIRTY ? state | LOST : state);
        if ((state & DIRTY) === 0) orphans.push(entry);
      }
    }
    for (const entry of orphans) space.drop(entry);
  }
}
