import { assert, panicIfBug } from '../../base/assert.js';

/** `leftMs`: how long the rest would take on an idle disk, if the job can tell. */
export type Progress = (doneBytes: number, totalBytes: number, leftMs?: number) => void;

/** Counts the requests and the background work under way, so that closing the engine can wait for them. */
export class Tasks {
  private closing = false;
  private count = 0;
  private readonly whenIdle: (() => void)[] = [];

  get isClosing(): boolean {
    return this.closing;
  }

  begin(): void {
    this.count++;
  }

  end(): void {
    assert(this.count > 0, 'a task ends only once');
    if (--this.count === 0 && this.closing) for (const wake of this.whenIdle.splice(0)) wake();
  }

  /** For the engine's own work: an error that is neither a device's nor a refusal is a bug, and panics. */
  async run<T>(task: () => Promise<T>): Promise<T> {
    this.begin();
    try {
      return await task();
    } catch (error) {
      panicIfBug(error);
      throw error;
    } finally {
      this.end();
    }
  }

  /** For work that calls code from outside the engine, whose errors go back to the caller whatever they are. */
  track<T>(task: () => Promise<T>): Promise<T> {
    this.begin();
    return task().finally(() => this.end());
  }

  /** Tells all work to end, and waits until it has. */
  async close(): Promise<void> {
    this.closing = true;
    if (this.count > 0) await new Promise<void>((resolve) => this.whenIdle.push(resolve));
  }
}
