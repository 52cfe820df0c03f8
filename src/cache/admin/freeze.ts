import { UserError } from '../../base/errors.js';
import { formatDuration } from '../../base/units.js';
import type { Progress } from '../core/tasks.js';
import type { Uses } from '../parts.js';
import type { Volume } from '../volume/volume.js';

export interface Freeze {
  /** The longest that writes are held. */
  readonly limitMs: number;
  readonly progress?: Progress;
  /** Runs while the volumes' own devices are complete and still. */
  whileFrozen(): Promise<void>;
}

const LOOK_EVERY_MS = 100;

/** Drains while writes go on, then holds them back. Reads and flushes never wait. Returns how long writes were held. */
export async function freezeVolumes(
  parts: Uses<'clock' | 'tasks'>,
  volumes: readonly Volume[],
  drain: () => Promise<void>,
  freeze: Freeze,
): Promise<number> {
  // Outlasts the drain's own count, so that nothing is absorbed between its end and the hold.
  for (const volume of volumes) volume.drains++;
  try {
    await drain();
    return await holdStill(parts, volumes, freeze);
  } finally {
    for (const volume of volumes) volume.drains--;
  }
}

async function holdStill(
  { clock, tasks }: Uses<'clock' | 'tasks'>,
  volumes: readonly Volume[],
  { limitMs, whileFrozen }: Freeze,
): Promise<number> {
  const startMs = clock.nowMs();
  // All in one step, so that the volumes stop at the same point of the clients' history.
  const holds = volumes.map((volume) => volume.lock(volume.firstKey, volume.endKey - volume.firstKey));
  let isThawed = false;
  let cancel = (): void => {};
  const interrupted = new Promise<never>((_, reject) => {
    const look = (): void => {
      const leftMs = startMs + limitMs - clock.nowMs();
      if (tasks.isClosing) reject(new UserError('The cache closed during the freeze.', 'Freeze again.'));
      else if (leftMs <= 0) reject(overdue(limitMs));
      else cancel = clock.after(Math.min(leftMs, LOOK_EVERY_MS), look);
    };
    look();
  });
  const work = async (): Promise<void> => {
    await Promise.all(holds.map((hold) => hold.turn));
    await Promise.all(volumes.map(syncWholly));
    if (!isThawed) await whileFrozen();
  };
  try {
    await Promise.race([work(), interrupted]);
    return clock.nowMs() - startMs;
  } finally {
    isThawed = true;
    cancel();
    for (const [index, volume] of volumes.entries()) volume.unlock(holds[index]);
  }
}

/** Even if no client has written: a repair that failed halfway has not synced what it wrote. */
async function syncWholly({ home }: Volume): Promise<void> {
  await home.sync();
  if (home.lostWrites) throw home.lostWrites;
}

function overdue(limitMs: number): UserError {
  return new UserError(
    `Writes were held for the limit of ${formatDuration(limitMs)}, and have gone on.`,
    'Raise --timeout, or use a quicker command. It must not write to a frozen volume.',
  );
}
