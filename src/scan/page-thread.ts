import { readFileSync } from 'node:fs';
import type { Piscina } from 'piscina';
import { UserError } from '../base/errors.js';
import { packagePath } from '../base/files/package-path.js';
import { formatDuration } from '../base/units.js';
import { FILTER_LIMITS, type FilterResult, type FilterSpec } from './filter.js';
import type { PageBatch } from './page-batch.js';
import type { Checked, Outcome, ThreadSetup } from './page-worker.js';

const WATCH_EVERY_MS = 200;
const PROC_TICK_MS = 10;

/** Zero once the thread has gone. */
function processorMsOf(threadFolder: string): number {
  try {
    const [userTicks, systemTicks] = readFileSync(`${threadFolder}/stat`, 'utf8')
      .replace(/.*\) /s, '')
      .split(' ')
      .slice(11);
    return (Number(userTicks) + Number(systemTicks)) * PROC_TICK_MS;
  } catch {
    return 0;
  }
}

/** A thread that checks pages or runs one filter over them, so that neither holds up the thread that serves. */
export class PageThread {
  private readonly pagesBegun = new Int32Array(new SharedArrayBuffer(4));
  private threadFolder = '';

  private constructor(
    private readonly pool: Piscina,
    private readonly spec: FilterSpec | undefined,
  ) {
    // The task that was running is rejected too, and an error with no listener would end the daemon.
    this.pool.on('error', () => {});
  }

  /** A background thread leaves the processors to the database. Rejects if the filter does not load. */
  static async start(isBackground: boolean, spec?: FilterSpec): Promise<PageThread> {
    // It is loaded only now, since the daemon's start should be short.
    const { Piscina } = await import('piscina');
    const filename = packagePath('dist/scan/page-worker.js');
    const thread = new PageThread(new Piscina({ filename, minThreads: 1, maxThreads: 1, recordTiming: false }), spec);
    const setup: ThreadSetup = {
      pagesBegun: thread.pagesBegun,
      isBackground,
      needsSandbox: spec?.source !== undefined,
    };
    try {
      thread.threadFolder = await thread.pool.run(setup, { name: 'setUp' });
      if (spec) await thread.watch('load', spec, () => 'does not load');
      return thread;
    } catch (error) {
      await thread.close();
      throw error;
    }
  }

  /** Unless the batch's data is shared memory, all of its buffer is copied. */
  check(batch: PageBatch): Promise<Checked[]> {
    return this.pool.run(batch);
  }

  /** One batch at a time. A failure ends the thread. */
  filter(batch: PageBatch): Promise<FilterResult> {
    Atomics.store(this.pagesBegun, 0, 0);
    return this.watch('run', batch, () => {
      const { number, source } = batch.pages[Math.max(0, Atomics.load(this.pagesBegun, 0) - 1)];
      return `was stopped at page ${number} of ${source.object}`;
    });
  }

  /** Ends the thread, whatever it is running. */
  close(): Promise<void> {
    return this.pool.destroy();
  }

  /** Timed from outside, since QuickJS cannot be interrupted within its own functions. */
  private async watch<Value>(name: 'load' | 'run', input: unknown, what: () => string): Promise<Value> {
    let timer: NodeJS.Timeout | undefined;
    const overrun = new Promise<Outcome<Value>>((resolve) => {
      let seen = { pages: -1, processorMs: 0 };
      timer = setInterval(() => {
        const now = { pages: Atomics.load(this.pagesBegun, 0), processorMs: processorMsOf(this.threadFolder) };
        if (now.pages !== seen.pages) seen = now;
        if (now.processorMs - seen.processorMs <= FILTER_LIMITS.pageMs) return;
        resolve({
          problem: `it ran for more than ${formatDuration(FILTER_LIMITS.pageMs)} of processor time`,
          remedy: 'Look for a loop that does not end.',
        });
      }, WATCH_EVERY_MS);
    });
    const running: Promise<Outcome<Value>> = this.pool.run(input, { name });
    const outcome = await Promise.race([running, overrun]).finally(() => clearInterval(timer));
    if ('value' in outcome) return outcome.value;
    await this.close();
    throw new UserError(`The filter "${this.spec?.name}" ${what()}: ${outcome.problem}.`, outcome.remedy);
  }
}
