import type { Clock } from './clock.js';

interface Timer {
  readonly dueMs: number;
  callback: (() => void) | undefined;
}

/** Time that jumps from one timer to the next, so that hours of modelled I/O take seconds and repeat exactly. */
export class VirtualClock implements Clock {
  private timeMs = 0;
  /** Latest first, so that the next timer pops off the end. */
  private readonly timers: Timer[] = [];

  nowMs(): number {
    return this.timeMs;
  }

  after(delayMs: number, callback: () => void): () => void {
    const timer: Timer = { dueMs: this.timeMs + Math.max(0, delayMs), callback };
    let position = this.timers.length;
    this.timers.push(timer);
    for (; position > 0 && this.timers[position - 1].dueMs <= timer.dueMs; position--) {
      this.timers[position] = this.timers[position - 1];
    }
    this.timers[position] = timer;
    return () => {
      timer.callback = undefined;
    };
  }

  /** Fires timers until `work` settles. The work may also wait for real I/O while no timer is set. */
  run<T>(work: Promise<T>): Promise<T> {
    let settled = false;
    const finished = work.finally(() => {
      settled = true;
    });
    let steps = 0;
    // A tick queued from a microtask runs once all microtasks have: far cheaper than a turn of the event loop.
    const queueStep = (): void => process.nextTick(step);
    const step = (): void => {
      if (settled) return;
      if (this.fireNext() && ++steps % 4096 !== 0) void Promise.resolve().then(queueStep);
      else setImmediate(step);
    };
    setImmediate(step);
    return finished;
  }

  private fireNext(): boolean {
    for (let timer = this.timers.pop(); timer; timer = this.timers.pop()) {
      if (!timer.callback) continue;
      this.timeMs = timer.dueMs;
      timer.callback();
      return true;
    }
    return false;
  }
}
