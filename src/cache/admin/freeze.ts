import { UserError } from '../../base/errors.js';
import { formatDuration } from '../../base/units.js';
import type { EngineContext } from '../core/context.js';
import type { Progress } from '../core/tasks.js';
import type { Volume } from '../volume/volume.js';
import { drainVolumes } from './drain.js';
import type { EngineParts } from './engine-parts.js';

export interface Freeze {
  /** The longest that writes are held. */
  readonly limitMs: number;
  readonly progress?: Progress;
  /** Runs while the backing disks are complete and unchanging. */
  whileFrozen(): Promise<void>;
}

const POLL_MS = 100;

/** Drains while writes go on, then locks them back. Reads and flushes never wait. Returns how long writes were held. */
export function freezeVolumes(parts: EngineParts, volumes: readonly Volume[], freeze: Freeze): Promise<number> {
  // The volumes count as draining throughout, so that nothing becomes dirty between the drain and the lock.
  return parts.cleaners.whileDraining(volumes, async () => {
    await parts.context.tasks.run(() => drainVolumes(parts, volumes, freeze.progress));
    return holdWrites(parts.context, volumes, freeze);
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
