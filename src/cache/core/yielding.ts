import { sleep } from '../../base/async/clock.js';
import { UserError } from '../../base/errors.js';
import type { Uses } from '../parts.js';

/** However busy the clients are, background work gets a step this often. */
const LONGEST_REST_MS = 5000;
const RECONSIDER_EVERY_MS = 100;

/** Lets requests through, and ends a long walk when the engine closes. */
export async function pause({ clock, tasks }: Uses<'clock' | 'tasks'>, durationMs: number): Promise<void> {
  await sleep(clock, durationMs);
  if (tasks.isClosing) throw new UserError('The daemon is stopping.', 'Run the command again afterwards.');
}

/** Rests after a step of background work, until the step is no more than `share()` of the time since it began. */
export async function yieldAfter(
  parts: Uses<'clock' | 'tasks'>,
  step: { readonly startMs: number; readonly endMs: number },
  share: () => number,
): Promise<void> {
  const restLeftMs = (): number =>
    step.endMs + Math.min((step.endMs - step.startMs) * (1 / share() - 1), LONGEST_REST_MS) - parts.clock.nowMs();
  let leftMs = restLeftMs();
  do {
    await pause(parts, Math.min(Math.max(leftMs, 0), RECONSIDER_EVERY_MS));
    leftMs = restLeftMs();
  } while (leftMs >= 1);
}
