/** Runs tasks one at a time, in the order of the calls. One that fails does not hold up the next. */
export class Mutex {
  /** Whether a task is running. */
  isHeld = false;
  private last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.last.then(async () => {
      this.isHeld = true;
      try {
        return await task();
      } finally {
        this.isHeld = false;
      }
    });
    // The caller gets the failure.
    this.last = result.catch(() => {});
    return result;
  }

  /** Resolves when the tasks so far have ended. */
  async idle(): Promise<void> {
    await this.last;
  }
}
