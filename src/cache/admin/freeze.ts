import { UserError } from '../../base/errors.js';
import { formatDuration } from '../../base/units.js';
import type { EngineContext } from '../core/context.js';
import type { Progress } from '../core/tasks.js';
import type { Volume } from '../volume/volume.js';
import { cleanAhead } from './clean-ahead.js';
import { drainVolumes } from './drain.js';
import type { EngineParts } from './engine-parts.js';

export interface Freeze {
  /** The longest that writes are held. */
  readonly limitMs: number;
  readonly progress?: Progress;
  /** Asked while the volumes are cleaned in the background, which may take long. */
  throwIfCancelled?(): void;
  /** Runs while the backing disks are complete and unchanging. */
  whileFrozen(): Promise<void>;
}

/** How long each stage of a freeze took. */
export interface FreezeTimes {
  /** Writes were cached as usual. */
  readonly cleaningMs: number;
  /** Writes went straight to the disks. */
  readonly drainingMs: number;
  readonly heldMs: number;
}

const POLL_MS = 100;

/** Cleans in the background, drains while writes go on, and then holds them back. Reads and flushes never wait. */
export async function freezeVolumes(
  parts: EngineParts,
  volumes: readonly Volume[],
  freeze: Freeze,
): Promise<FreezeTimes> {
  const { clock } = parts.context;
  const startMs = clock.nowMs();
  await cleanAhead(parts, volumes, freeze);
  const drainStartMs = clock.nowMs();
  // The volumes count as draining throughout, so that nothing becomes dirty between the drain and the lock.
  return parts.cleaners.whileDraining(volumes, async () => {
    await parts.context.tasks.run(() => drainVolumes(parts, volumes, freeze.progress));
    const drainingMs = clock.nowMs() - drainStartMs;
    return { cleaningMs: drainStartMs - startMs, drainingMs, heldMs: await holdWrites(parts.context, volumes, freeze) };
  });
}

async function holdWrites(
  { clock, tasks }: EngineContext,
  volumes: readonly Volume[],
  { limitMs, whileFrozen }: Freeze,
): Promise<number> {
  const startMs = clock.nowMs();
  // All are locked in one step, so that the volumes stop at the same point of the clients' history.
  const locks = volumes.map((volume) => volume.lockForWrite(volume.firstKey, volume.endKey - volume.firstKey));
  let isThawed = false;
  let cancel = (): void => {};
  const interrupted = new Promise<never>((_, reject) => {
    const poll = (): void => {
      const leftMs = startMs + limitMs - clock.nowMs();
      if (tasks.isClosing) reject(new UserError('The cache closed during the freeze.', 'Freeze again.'));
      else if (leftMs <= 0) reject(overdue(limitMs));
      else cancel = clock.after(Math.min(leftMs, POLL_MS), poll);
    };
    poll();
  });
  const work = async (): Promise<void> => {
    await Promise.all(locks.map((lock) => lock.granted));
    await Promise.all(volumes.map(syncBacking));
    if (!isThawed) await whileFrozen();
  };
  try {
    await Promise.race([work(), interrupted]);
    return clock.nowMs() - startMs;
  } finally {
    isThawed = true;
    cancel();
    for (const [index, volume] of volumes.entries()) volume.unlock(locks[index]);
  }
}

/** It syncs even if no client has written, because a repair that failed halfway has not synced what it wrote. */
async function syncBacking({ backing }: Volume): Promise<void> {
  await backing.sync();
  if (backing.lostWrites) throw backing.lostWrites;
}

function overdue(limitMs: number): UserError {
  return new UserError(
    `Writes were held for the limit of ${formatDuration(limitMs)}, and have gone on.`,
    'Raise --timeout, or use a quicker command. It must not write to a frozen volume.',
  );
}
