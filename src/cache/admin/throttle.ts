import { sleep } from '../../base/async/clock.js';
import { UserError } from '../../base/errors.js';
import type { EngineContext } from '../core/context.js';
import type { Volume } from '../volume/volume.js';

/** However busy the clients are, background work gets a step this often. */
const LONGEST_REST_MS = 5000;
const RECONSIDER_EVERY_MS = 100;
/** Background work takes only this share of the time of a backing disk that has become slow. */
const SHARE_OF_SLOW_VOLUME = 0.02;

/** Lets requests through, and ends a long walk when the engine closes. */
export async function pause({ clock, tasks }: EngineContext, durationMs = 0): Promise<void> {
  await sleep(clock, durationMs);
  if (tasks.isClosing) throw new UserError('The daemon is stopping.', 'Run the command again afterwards.');
}

/** Rests after a step of background work, until the step is no more than `share()` of the time since it began. */
export async function throttle(
  context: EngineContext,
  step: { readonly startMs: number; readonly endMs: number },
  share: () => number,
): Promise<void> {
  const restLeftMs = (): number =>
    step.endMs + Math.min((step.endMs - step.startMs) * (1 / share() - 1), LONGEST_REST_MS) - context.clock.nowMs();
  let leftMs = restLeftMs();
  do {
    await pause(context, Math.min(Math.max(leftMs, 0), RECONSIDER_EVERY_MS));
    leftMs = restLeftMs();
  } while (leftMs >= 1);
}

/** The share of a backing disk's time that background work may take, given what it may take of a healthy one. */
export function shareOf(volume: Volume, usualShare: number): number {
  return volume.costs.isSlow ? SHARE_OF_SLOW_VOLUME : usualShare;
}

/** Rests after reading a backing disk since `startMs`, so as to leave half of it to clients who are using it. */
export function throttleReads(context: EngineContext, volume: Volume, startMs: number): Promise<void> {
  const share = (): number => shareOf(volume, volume.backing.lastClientIoMs >= startMs ? 1 / 2 : 1);
  return throttle(context, { startMs, endMs: context.clock.nowMs() }, share);
}
