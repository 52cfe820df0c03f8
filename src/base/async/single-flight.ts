/** Runs a task once for all who ask for it at about the same time, and never twice at once. */
export class SingleFlight {
  private current: Promise<void> | undefined;
  private hasBegun = false;

  constructor(private readonly task: () => Promise<void>) {}

  /** Joins the run under way. It may have begun too early for the caller, so callers loop until their need is met. */
  run(): Promise<void> {
    this.current ??= this.runOnce();
    return this.current;
  }

  /**
   * Joins a run that begins after this call. If the run under way fails, so does the caller: the kernel reports a
   * lost write to only one sync.
   */
  runAfresh(): Promise<void> {
    return this.hasBegun ? this.run().then(() => this.run()) : this.run();
  }

  /** Resolves when no run is under way or due, however the runs end. */
  async idle(): Promise<void> {
    while (this.current) await Promise.allSettled([this.current]);
  }

  private async runOnce(): Promise<void> {
    // Callers woken by the same event get in before the task looks at what there is to do.
    await undefined;
    this.hasBegun = true;
    try {
      await this.task();
    } finally {
      this.hasBegun = false;
      this.current = undefined;
    }
  }
}
