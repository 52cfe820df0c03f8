import { type Clock, sleep } from '../../base/async/clock.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import { volumeIdOf } from '../../base/io/block-key.js';
import { freeBuffer } from '../../base/memory/free-buffer.js';
import { DIRTY } from '../../mapping/columns.js';
import { damaged } from '../../mapping/consistency.js';
import { SEGMENT_RUN_KEYS, segmentOf } from '../../mapping/segment.js';
import { blocksOf, ZEROES } from '../../mapping/shape.js';
import type { MappingStore } from '../../mapping/store.js';
import { NO_HINT } from '../../policies/hint.js';
import type { Tasks } from '../core/tasks.js';
import type { SsdTier } from '../ssd/ssd-tier.js';
import { HELD, LOST } from '../table/block-table.js';
import { NOMINAL_COSTS } from '../volume/costs.js';
import type { Volume } from '../volume/volume.js';
import type { Residency } from './space-manager.js';

/** One is decoded while the next is read. A client's segment waits behind both. */
const SEGMENTS_AHEAD = 2;
const CHUNKS_PER_TURN = 1024;
const SKIMMED_ENTRIES = 2 ** 20;

/**
 * Loads the mapping's segments into the table, the slot pool and the policy, while clients are served. A request first
 * has its own segments loaded, so the paths never meet a block of which the mapping knows more than they do. Nothing
 * new is cached until the last segment is in, because only then is it known which slots are free.
 */
export class Restorer {
  /** By segment. One that could not be read is tried again whenever it is needed. */
  private readonly failures = new Map<number, unknown>();
  private restored = 0;
  private readonly isRestored: Uint8Array;
  private readonly loads = new Map<number, Promise<void>>();
  private whole: Promise<void> | undefined;

  constructor(
    private readonly store: MappingStore,
    private readonly ssd: SsdTier,
    private readonly residency: Residency,
    private readonly tasks: Tasks,
    private readonly clock: Clock,
  ) {
    this.isRestored = new Uint8Array(store.segments);
  }

  /** Why the mapping is not whole. The other segments are served. */
  get failure(): unknown {
    return this.failures.values().next().value;
  }

  get isDone(): boolean {
    return this.ssd.pool.isOpen;
  }

  get doneShare(): number {
    return this.isDone ? 1 : this.restored / (this.store.segments + 1);
  }

  /** Returns nothing if the mapping of these keys is in memory already. */
  need(key: number, endKey: number): Promise<unknown> | undefined {
    if (this.isDone) return undefined;
    const { segments } = this.store;
    const missing = new Set<number>();
    for (let next = key - (key % SEGMENT_RUN_KEYS); next < endKey; next += SEGMENT_RUN_KEYS) {
      const index = segmentOf(next, segments);
      if (!this.isRestored[index]) missing.add(index);
    }
    if (missing.size === 0) return undefined;
    return Promise.all([...missing].map((index) => this.load(index))).catch((error) => {
      throw new IoError('EIO', messageOf(error));
    });
  }

  /** Loads segments that hold keys of this range until `isEnough`, or until it has taken as long as a start may. */
  async skim(key: number, endKey: number, isEnough: () => boolean): Promise<void> {
    const { table } = this.ssd;
    const mostEntries = table.end + SKIMMED_ENTRIES;
    for (let next = key; next < endKey && this.restored < this.store.segments; next += SEGMENT_RUN_KEYS) {
      if (isEnough() || table.end >= mostEntries || this.failure !== undefined || this.tasks.isClosing) return;
      await this.need(next, next + 1)?.catch(() => {});
    }
  }

  async loadFirst(segments: number): Promise<void> {
    let next = 0;
    const loadRest = async (): Promise<void> => {
      while (next < Math.min(segments, this.store.segments) && !this.tasks.isClosing) {
        await this.load(next++).catch(() => {});
      }
    };
    await Promise.all(Array.from({ length: SEGMENTS_AHEAD }, loadRest));
    if (this.failure !== undefined) throw this.failure;
  }

  loadAll(): Promise<void> {
    this.whole ??= this.tasks
      .run(() => this.loadAndOpen())
      .catch((error) => {
        this.whole = undefined;
        throw error;
      });
    return this.whole;
  }

  private async loadAndOpen(): Promise<void> {
    const { pool } = this.ssd;
    await this.loadFirst(this.store.segments);
    for (let chunk = pool.cells.chunks - 1; chunk >= 0 && !this.tasks.isClosing; chunk--) {
      pool.cells.survey(chunk);
      if (chunk % CHUNKS_PER_TURN === CHUNKS_PER_TURN - 1) await sleep(this.clock, 0);
    }
    if (this.tasks.isClosing) throw new UserError('The daemon is stopping.', 'Run the command again afterwards.');
    pool.open();
  }

  private load(index: number): Promise<void> {
    let load = this.loads.get(index);
    if (!load) {
      load = this.store.readSegment(index).then(
        (bytes) => {
          this.restore(bytes);
          freeBuffer(bytes);
          this.isRestored[index] = 1;
          this.restored++;
          this.failures.delete(index);
        },
        (error) => {
          // Nothing of it is in memory, unlike one that fails half way through being restored.
          this.loads.delete(index);
          throw error;
        },
      );
      load.catch((error) => this.failures.set(index, error));
      this.loads.set(index, load);
    }
    return load;
  }

  private restore(bytes: Uint8Array): void {
    const { table, pool } = this.ssd;
    const { keys, states, slots, shapes } = table.columns;
    const first = table.stage(bytes);
    const end = first + table.columns.countIn(bytes);
    for (let entry = first; entry < end; entry++) {
      const shape = shapes[entry];
      if (shape === ZEROES || pool.cells.restore(slots[entry], shape, blocksOf(shape))) continue;
      states.fill(0, first, end);
      throw damaged('it uses one slot twice');
    }
    table.admitStaged(end);
    // One object for millions of calls.
    const access = {
      cause: 'recovery' as const,
      key: 0,
      blocks: 1,
      sequential: false,
      hint: NO_HINT,
      costs: NOMINAL_COSTS,
    };
    const strays: number[] = [];
    let volume: Volume | undefined;
    for (let entry = first; entry < end; entry++) {
      const key = keys[entry];
      const state = states[entry];
      if (volume?.id !== volumeIdOf(key)) {
        volume = table.volumeOf(entry);
        if (volume) access.costs = volume.costs.forPolicy;
      }
      if (volume && key < volume.endKey) {
        table.restore(entry, state | HELD);
        access.key = key;
        this.residency.policy.insert(entry, access);
      } else {
        // Of an absent volume, or past the end of one that has shrunk: there is no home to write it to.
        table.restore(entry, state & DIRTY ? state | LOST : state);
        if ((state & DIRTY) === 0) strays.push(entry);
      }
    }
    for (const entry of strays) this.residency.drop(entry);
  }
}
