/** Steps that undo what has been set up so far. */
export class Cleanup {
  private readonly steps: (() => unknown)[] = [];

  add(step: () => unknown): void {
    this.steps.push(step);
  }

  closing<T extends { close(): unknown }>(resource: T): T {
    this.add(() => resource.close());
    return resource;
  }

  /** Runs every step, the last added first, then throws the first failure. */
  async run(): Promise<void> {
    const failures: unknown[] = [];
    for (let step = this.steps.pop(); step; step = this.steps.pop()) {
      try {
        await step();
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }
}

/** Cleans up if `work` fails, and reports that failure rather than any that follow from it. */
export async function undoOnFailure<T>(work: (cleanup: Cleanup) => Promise<T>): Promise<T> {
  const cleanup = new Cleanup();
  try {
    return await work(cleanup);
  } catch (error) {
    await cleanup.run().catch(() => {});
    throw error;
  }
}

/** Cleans up however `work` ends. */
export function withCleanup<T>(work: (cleanup: Cleanup) => Promise<T>): Promise<T> {
  return undoOnFailure(async (cleanup) => {
    const result = await work(cleanup);
    await cleanup.run();
    return result;
  });
}
