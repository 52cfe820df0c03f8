import type { Clock } from '../../base/async/clock.js';
import { formatDuration } from '../../base/units.js';
import { describeHang, UNANSWERED_MS } from '../../cache/core/device-health.js';
import type { DeviceTimers } from '../../cache/core/device-timers.js';
import type { Progress } from '../../cache/core/tasks.js';

/** Long, because opening a large cache reports no progress either. */
const STANDSTILL_MS = 60_000;
const CHECK_EVERY_MS = 10_000;

export interface StallListener {
  readonly progress: Progress;
  /** Called every ten seconds with a sentence that says what the work is waiting for. */
  stalled(warning: string): void;
}

/** Runs `work`, and warns while it stalls. It never gives up: a write that is abandoned could still land, over a newer one. */
export async function withStallWarnings<T>(
  clock: Clock,
  timers: DeviceTimers,
  listener: StallListener,
  work: (progress: Progress) => Promise<T>,
): Promise<T> {
  let movedMs = clock.nowMs();
  const check = (): void => {
    cancel = clock.after(CHECK_EVERY_MS, check);
    const hung = timers.devices().filter((device) => device.timer.longestWaitMs >= UNANSWERED_MS);
    for (const device of hung) listener.stalled(`${describeHang(device)} Still waiting; check its disk.`);
    const stillMs = clock.nowMs() - movedMs;
    if (hung.length > 0) movedMs = clock.nowMs();
    else if (stillMs >= STANDSTILL_MS) {
      listener.stalled(
        `No progress for ${formatDuration(stillMs)}, and no volume hangs. Still waiting; check the SSD and the state disk.`,
      );
    }
  };
  let cancel = clock.after(CHECK_EVERY_MS, check);
  try {
    return await work((doneBytes, totalBytes, leftMs) => {
      movedMs = clock.nowMs();
      listener.progress(doneBytes, totalBytes, leftMs);
    });
  } finally {
    cancel();
  }
}
