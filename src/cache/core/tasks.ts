export type Progress = (doneBytes: number, totalBytes: number) => void;

/** The work that is under way, which a stop must wait for. */
export class Tasks {
  isClosing = false;
  private count = 0;
  private readonly whenQuiet: (() => void)[] = [];

  begin(): void {
    this.count++;
  }

  end(): void {
    if (--this.count === 0 && this.isClosing) for (const wake of this.whenQuiet.splice(0)) wake();
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    this.begin();
    try {
      return await task();
    } finally {
      this.end();
    }
  }

  /** Tells all work to end, and waits until it has. */
  async quiet(): Promise<void> {
    this.isClosing = true;
    if (this.count > 0) await new Promise<void>((resolve) => this.whenQuiet.push(resolve));
  }
}
