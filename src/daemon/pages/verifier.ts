import { messageOf, UserError } from '../../base/errors.js';
import { PageThread } from '../../scan/page-thread.js';
import type { ScrapedMetric } from '../metrics/scraped.js';
import { addCoverage, type Coverage, coverageProblem, remedyFor } from './coverage.js';
import type { Cursor } from './plan.js';
import { Verification, type VerificationOptions, type VerificationParts, type VerifyReport } from './verification.js';

/** A stop that is not clean repeats no more than this, and one section of the walk. */
const SAVE_EVERY_MS = 60_000;
/** A failing disk is not helped by being read again at once. */
const RETRY_MS = 3_600_000;
const STOPPED = new UserError('The daemon is stopping.', 'Run the command again afterwards.');

export type VerifierParts = Omit<VerificationParts, 'check' | 'signal' | 'count'>;

interface RunOptions extends VerificationOptions {
  /** What a run that is being resumed had checked. */
  readonly earlier?: Coverage;
}

interface Run {
  readonly isScheduled: boolean;
  readonly stop: AbortController;
  readonly ended: Promise<unknown>;
}

/** Runs one verification at a time: an operator's, which goes first, or the schedule's. */
export class Verifier {
  private running: Run | undefined;
  private readonly counts = { good: 0, empty: 0, damaged: 0, repaired: 0, unchecked: 0 };
  private doneShare = 0;
  private knownSpaces = 0;
  private retryAtMs = 0;
  private hasSchedule = false;

  constructor(private readonly parts: VerifierParts) {}

  async verify(options: RunOptions, signal: AbortSignal): Promise<VerifyReport> {
    while (this.running?.isScheduled || this.running?.stop.signal.aborted) await this.stop();
    if (this.running) throw new UserError('Another `thermocline verify` is running.', 'Wait for it to end.');
    return this.start(false, options, signal);
  }

  /** Starts or resumes the scheduled run if it is due. Call it now and then. */
  async runSchedule(everyMs: number | undefined): Promise<void> {
    const { record, map, volumes, log, clock } = this.parts;
    this.hasSchedule = everyMs !== undefined;
    if (everyMs === undefined) {
      record.coverageProblem = undefined;
      return this.running?.isScheduled ? this.stop() : undefined;
    }
    // After a start the agent sends its hints in parts, and a run over the first of them would pass for a whole one.
    const wasKnown = this.knownSpaces > 0;
    this.knownSpaces = map.spaces().length;
    if (this.running || !wasKnown || this.knownSpaces === 0 || clock.nowMs() < this.retryAtMs) return;
    try {
      record.load();
      const { resumeAt, finishedAtMs = 0 } = record;
      if (!resumeAt && Math.abs(Date.now() - finishedAtMs) < everyMs) return;
      const volumeId = volumes.find(({ name }) => name === resumeAt?.volume)?.id;
      const from = resumeAt && volumeId !== undefined ? { volumeId, offsetBytes: resumeAt.offset_bytes } : undefined;
      const earlier = from && resumeAt?.coverage;
      let savedMs = clock.nowMs();
      const onReached = (cursor: Cursor, soFar: Coverage): void => {
        const volume = volumes.find(({ id }) => id === cursor.volumeId)?.name ?? '';
        record.resumeAt = { volume, offset_bytes: cursor.offsetBytes, coverage: addCoverage(soFar, earlier) };
        if (clock.nowMs() - savedMs < SAVE_EVERY_MS) return;
        savedMs = clock.nowMs();
        void this.save();
      };
      log.info(
        { volume: resumeAt?.volume, offset_bytes: resumeAt?.offset_bytes },
        resumeAt ? 'resuming the scheduled verify' : 'starting the scheduled verify',
      );
      const { damaged: _, ...counts } = await this.start(true, { from, earlier, onReached });
      log.info(counts, 'finished the scheduled verify');
    } catch (error) {
      if (error === STOPPED) return;
      this.retryAtMs = clock.nowMs() + Math.min(everyMs, RETRY_MS);
      log.error({ reason: messageOf(error) }, 'the scheduled verify failed');
    }
  }

  async stop(): Promise<void> {
    this.running?.stop.abort(STOPPED);
    await this.running?.ended;
  }

  metrics(): ScrapedMetric[] {
    const { record } = this.parts;
    return [
      {
        name: 'verify_pages_total',
        help: 'Pages that verify has looked at, by result. Repaired ones count as damaged too.',
        labelNames: ['result'],
        read: () => Object.entries(this.counts).map(([result, count]) => [{ result }, count]),
      },
      {
        name: 'verify_damaged_pages',
        help: 'Pages known to be damaged on the volumes.',
        read: () => record.list().length,
      },
      { name: 'verify_progress_ratio', help: 'How far the running verify is, or 0.', read: () => this.doneShare },
      {
        name: 'verify_finished_timestamp_seconds',
        help: 'When a verify of everything last finished, or 0.',
        read: () => (record.finishedAtMs ?? 0) / 1000,
      },
    ];
  }

  private start(isScheduled: boolean, options: RunOptions, gone?: AbortSignal): Promise<VerifyReport> {
    const stop = new AbortController();
    gone?.throwIfAborted();
    gone?.addEventListener('abort', () => stop.abort());
    const result = this.run(options, stop.signal).finally(() => {
      this.running = undefined;
      this.doneShare = 0;
    });
    this.running = { isScheduled, stop, ended: result.catch(() => {}) };
    return result;
  }

  private async run(options: RunOptions, signal: AbortSignal): Promise<VerifyReport> {
    const { record } = this.parts;
    record.load();
    const thread = await PageThread.start(true);
    const progress = (doneBytes: number, totalBytes: number): void => {
      this.doneShare = doneBytes / Math.max(1, totalBytes);
      options.progress?.(doneBytes, totalBytes);
    };
    try {
      const report = await new Verification(
        { ...this.parts, signal, check: (batch) => thread.check(batch), count: (result) => this.counts[result]++ },
        { ...options, progress },
      ).run();
      if (!options.selected) this.noteFullRun(addCoverage(report, options.earlier));
      return report;
    } finally {
      await Promise.all([thread.close(), this.save()]);
    }
  }

  /** Nobody sees a scheduled run's exit code, so one that checked too little raises an alarm. */
  private noteFullRun(coverage: Coverage): void {
    const { record, log } = this.parts;
    const problem = this.hasSchedule ? coverageProblem(coverage) : undefined;
    const remedy = remedyFor(coverage.unchecked_pages);
    if (problem) log.warn({ remedy }, problem);
    record.coverageProblem = problem && `${problem} ${remedy}`;
    record.finishedAtMs = Date.now();
    record.resumeAt = undefined;
  }

  /** A full state disk must not cost the report. */
  private save(): Promise<void> {
    const { record, log } = this.parts;
    return record.save().catch((error) => log.error({ reason: messageOf(error) }, 'cannot store what verify found'));
  }
}
