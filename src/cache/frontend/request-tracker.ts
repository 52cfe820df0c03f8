import { panicIfBug } from '../../base/assert.js';
import type { IoRequest } from '../../base/io/io-request.js';
import { NO_HINT } from '../../policies/hint.js';
import type { EngineContext } from '../core/context.js';
import type { Request } from '../volume/request.js';
import { hintedStreamBytes, SequentialDetector } from '../volume/sequential-detector.js';
import type { Volume } from '../volume/volume.js';
import type { RequestListeners } from './request-listeners.js';

/** The start and the end of each of a volume's requests, on whichever path it is served. */
export class RequestTracker {
  private readonly readStreams = new SequentialDetector();
  private readonly writeStreams = new SequentialDetector();

  constructor(
    private readonly context: EngineContext,
    private readonly volume: Volume,
    private readonly listeners: RequestListeners,
  ) {}

  /** Fills in the request's range, time, hint and stream. A stop waits for it from now until `end`. */
  begin(request: Request, offsetBytes: number, lengthBytes: number): void {
    const { operation } = request;
    const hint = operation === 'flush' ? NO_HINT : this.volume.hintAt(offsetBytes);
    request.reset(offsetBytes, lengthBytes, this.context.clock.nowMs(), hint);
    this.volume.noteRequest(request.issuedMs);
    this.context.tasks.begin();
    if (operation === 'write') request.streamBytes = this.writeStreams.note(offsetBytes, lengthBytes);
    if (operation !== 'read') return;
    request.streamBytes = Math.max(
      this.readStreams.note(offsetBytes, lengthBytes),
      hintedStreamBytes(hint, lengthBytes),
    );
    if (request.streamBytes > 0) request.concurrentStreams = this.readStreams.count;
  }

  end(request: Request, error?: unknown): void {
    const { counters } = this.volume;
    if (error !== undefined) panicIfBug(error);
    request.failed = error !== undefined;
    this.context.tasks.end();
    if (request.operation === 'read') {
      if (request.tier === 'volume' || request.failed) counters.readMisses++;
      else if (request.tier === 'ssd') counters.ssdHits++;
      else counters.ramHits++;
    } else if (request.operation === 'flush') counters.flushes++;
    else if (request.operation !== 'trim') counters.writes++;
    this.listeners.notify(request);
  }

  /** Ends a request that a short path began and then had to leave to the general one. */
  endAfter(served: Promise<void> | undefined, request: Request, client: IoRequest): void {
    const end = (error?: unknown): void => {
      this.end(request, error);
      client.complete(error);
    };
    Promise.resolve(served).then(() => end(), end);
  }
}
