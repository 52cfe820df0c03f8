const STEPS = 8;

/**
 * `setTimeout` for waiting on another party. It counts in steps, so a time in which this process stood still (stopped,
 * frozen or swapped out) uses up one step at most, and what arrived meanwhile is read before the next.
 * Returns a function that cancels the call.
 */
export function setStallTolerantTimeout(limitMs: number, giveUp: () => void): () => void {
  let stepsLeft = STEPS;
  let cancel = (): void => clearInterval(timer);
  const timer = setInterval(() => {
    if (--stepsLeft > 0) return;
    clearInterval(timer);
    // Timers run before the loop looks for input, and immediates after.
    const lastLook = setImmediate(giveUp);
    cancel = (): void => clearImmediate(lastLook);
  }, limitMs / STEPS);
  return () => cancel();
}

/** Stops waiting for `work` after `limitMs`. The work itself goes on. */
export function withTimeout<T>(work: Promise<T>, limitMs: number, timeoutError: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = setStallTolerantTimeout(limitMs, () => reject(timeoutError()));
    work.then(resolve, reject).finally(cancel);
  });
}
