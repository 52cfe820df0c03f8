import { SingleFlight } from '../../base/async/single-flight.js';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Engine } from '../../cache/engine.js';
import { type Metadata, readRecord, writeRecord } from '../identity/metadata.js';

const KEY = 'dirty_since';
const CHECK_EVERY_MS = 1000;
/** After a kill, dirty data may seem older than it is by this share of the maximum age. That keeps saves rare. */
const AGE_TOLERANCE = 1 / 16;

/** By volume id: when its oldest dirty data was written, in milliseconds since 1970. */
export type DirtySince = Readonly<Record<number, number | undefined>>;

export function readDirtySince(store: Metadata): DirtySince {
  return store.metadata(KEY) === undefined ? {} : readRecord(store, KEY);
}

export function dirtyAgeMs(since: DirtySince, volumeId: number): number {
  return Math.max(0, Date.now() - (since[volumeId] ?? Number.POSITIVE_INFINITY));
}

/**
 * Carries the age of each volume's oldest dirty data across restarts, or frequent restarts would keep it from ever
 * being written back. It is saved in the background, so no write waits for it.
 */
export class DirtyAgeSaver {
  private saved: DirtySince;
  private isRestored = false;
  private isFailing = false;
  private timer?: NodeJS.Timeout;
  private readonly saving = new SingleFlight(() => this.update());

  constructor(
    private readonly store: Metadata,
    private readonly engine: Pick<Engine, 'status' | 'backdateDirtyData'>,
    private readonly log: Log,
  ) {
    this.saved = readDirtySince(store);
  }

  start(): Promise<void> {
    this.timer = setInterval(() => void this.saving.run(), CHECK_EVERY_MS).unref();
    return this.saving.run();
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    if (this.timer) await this.saving.runAfresh();
  }

  private async update(): Promise<void> {
    const { engine, saved } = this;
    if (!this.isRestored) {
      const { loadedShare, volumes } = engine.status();
      if (loadedShare < 1) return;
      for (const { id } of volumes) engine.backdateDirtyData(id, dirtyAgeMs(saved, id));
      this.isRestored = true;
    }
    const { volumes, settings } = engine.status();
    // A volume that is missing keeps its time.
    const next = { ...saved };
    for (const { id, dirtyBlocks, oldestDirtyAgeMs } of volumes) {
      const sinceMs = Math.round(Date.now() - oldestDirtyAgeMs);
      const isCloseEnough = Math.abs(sinceMs - (saved[id] ?? 0)) <= settings.maxDirtyAgeMs * AGE_TOLERANCE;
      if (dirtyBlocks === 0) next[id] = undefined;
      else if (!isCloseEnough) next[id] = sinceMs;
    }
    if (volumes.every(({ id }) => next[id] === saved[id])) return;
    try {
      await writeRecord(this.store, KEY, next);
      [this.saved, this.isFailing] = [next, false];
    } catch (error) {
      if (!this.isFailing) this.log.warn({ reason: messageOf(error) }, 'cannot save the age of the dirty data');
      this.isFailing = true;
    }
  }
}
