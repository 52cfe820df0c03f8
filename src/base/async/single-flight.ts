/**
 * Runs a task once for all who ask while it is under way. A run that began before a caller's need arose may not
 * meet it, so callers loop: `while (!done()) await shared.run()`.
 */
export class SingleFlight {
  private current: Promise<void> | undefined;

  constructor(private readonly task: () => Promise<void>) {}

  run(): Promise<void> {
    this.current ??= this.runOnce();
    return this.current;
  }

  private async runOnce(): Promise<void> {
    // Callers woken by the same event get in before the task looks at what there is to do.
    await undefined;
    try {
      await this.task();
    } finally {
      this.current = undefined;
    }
  }
}
