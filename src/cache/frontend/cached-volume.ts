import { panicIfBug } from '../../base/assert.js';
import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { MIB } from '../../base/units.js';
import { rangeError } from '../../devices/request-range.js';
import { NO_HINT } from '../../policies/hint.js';
import type { EngineContext } from '../core/context.js';
import type { Reader } from '../read/reader.js';
import type { MappingLoader } from '../space/mapping-loader.js';
import { type Operation, Request, Subrequest } from '../volume/request.js';
import { hintedStreamBytes, SequentialDetector } from '../volume/sequential-detector.js';
import type { Volume } from '../volume/volume.js';
import type { Writer } from '../write/writer.js';
import type { RequestListeners } from './request-listeners.js';

/** A larger request is split into subrequests, of which a few run at once. */
export const MAX_SUBREQUEST_BYTES = MIB;
const SUBREQUESTS_AT_ONCE = 4;
/** A write of zeroes moves no data, so it is split less, but enough that hits are not stalled. */
const MAX_ZEROING_BYTES = 8 * MIB;

type Serve = (subrequest: Subrequest, positionBytes: number) => Promise<void> | undefined;

/** A volume as clients see it. It checks each request, splits a large one, and reports each when it ends. */
export class CachedVolume implements BlockDevice {
  readonly sizeBytes: number;
  private readonly maxWriteBytes: number;
  private readonly readStreams = new SequentialDetector();
  private readonly writeStreams = new SequentialDetector();

  constructor(
    private readonly context: EngineContext,
    private readonly volume: Volume,
    private readonly mappingLoader: MappingLoader,
    private readonly reader: Reader,
    private readonly writer: Writer,
    private readonly listeners: RequestListeners,
  ) {
    this.sizeBytes = volume.sizeBytes;
    this.maxWriteBytes = context.maxWriteBlocks * context.blockBytes;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.run('read', offsetBytes, into.length, MAX_SUBREQUEST_BYTES, (subrequest, positionBytes) =>
      this.reader.read(subrequest, partOf(into, positionBytes, subrequest)),
    );
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.run('write', offsetBytes, data.length, this.maxWriteBytes, (subrequest, positionBytes) =>
      this.writer.write(subrequest, partOf(data, positionBytes, subrequest)),
    );
  }

  /** A short range is cached like any write. A long one goes to the disk, which can zero it without a transfer. */
  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    const isShort = lengthBytes <= this.maxWriteBytes;
    return this.run('zero', offsetBytes, lengthBytes, isShort ? this.maxWriteBytes : MAX_ZEROING_BYTES, (subrequest) =>
      this.writer.write(subrequest, isShort ? new Uint8Array(subrequest.lengthBytes) : undefined),
    );
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.run('trim', offsetBytes, lengthBytes, Infinity, (subrequest) => this.writer.trim(subrequest));
  }

  flush(): Promise<void> {
    return this.run('flush', 0, 0, Infinity, ({ request }) => this.writer.flush(request));
  }

  /** The engine outlives its clients. */
  async close(): Promise<void> {}

  private async run(
    operation: Operation,
    offsetBytes: number,
    lengthBytes: number,
    maxBytes: number,
    serve: Serve,
  ): Promise<void> {
    const { volume, mappingLoader } = this;
    const { clock, tasks, blockBytes } = this.context;
    if (tasks.isClosing) throw new IoError('ESHUTDOWN', 'the cache is closing');
    const refusal = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (refusal) throw refusal;
    if (lengthBytes === 0 && operation !== 'flush') return;
    const hint = operation === 'flush' ? NO_HINT : volume.hintAt(offsetBytes);
    const request = new Request(volume.id, operation, offsetBytes, lengthBytes, clock.nowMs(), hint);
    volume.noteRequest(request.issuedMs);
    tasks.begin();
    try {
      this.detectStream(request);
      if (!mappingLoader.isDone && lengthBytes > 0) await mappingLoader.loadRange(...volume.keysOf(request));
      const isSplit = (offsetBytes % blockBytes) + lengthBytes > maxBytes;
      const served = isSplit
        ? this.serveSplit(request, maxBytes, serve)
        : serve(this.subrequestOf(request, offsetBytes, lengthBytes), 0);
      if (served) await served;
    } catch (error) {
      panicIfBug(error);
      request.failed = true;
      throw error;
    } finally {
      tasks.end();
      this.report(request);
    }
  }

  private detectStream(request: Request): void {
    const { operation, offsetBytes, lengthBytes, hint } = request;
    if (operation === 'write') request.streamBytes = this.writeStreams.note(offsetBytes, lengthBytes);
    if (operation !== 'read') return;
    request.streamBytes = Math.max(
      this.readStreams.note(offsetBytes, lengthBytes),
      hintedStreamBytes(hint, lengthBytes),
    );
    if (request.streamBytes > 0) request.concurrentStreams = this.readStreams.count;
  }

  private subrequestOf(request: Request, offsetBytes: number, lengthBytes: number): Subrequest {
    const cause = request.operation === 'read' ? 'read' : 'write';
    return new Subrequest(this.volume, request, cause, offsetBytes, lengthBytes, this.context.blockBytes);
  }

  /** After an error it starts no more subrequests, but waits for those that still use the client's buffer. */
  private async serveSplit(request: Request, maxBytes: number, serve: Serve): Promise<void> {
    const endBytes = request.offsetBytes + request.lengthBytes;
    let nextBytes = request.offsetBytes;
    const errors: unknown[] = [];
    const serveRest = async (): Promise<void> => {
      while (nextBytes < endBytes && errors.length === 0) {
        const startBytes = nextBytes;
        nextBytes = Math.min(startBytes - (startBytes % this.context.blockBytes) + maxBytes, endBytes);
        try {
          await serve(this.subrequestOf(request, startBytes, nextBytes - startBytes), startBytes - request.offsetBytes);
        } catch (error) {
          panicIfBug(error);
          errors.push(error);
        }
      }
    };
    await Promise.all(Array.from({ length: SUBREQUESTS_AT_ONCE }, serveRest));
    if (errors.length > 0) throw errors[0];
  }

  private report(request: Request): void {
    const { counters } = this.volume;
    if (request.operation === 'read') {
      if (request.tier === 'volume' || request.failed) counters.readMisses++;
      else if (request.tier === 'ssd') counters.ssdHits++;
      else counters.ramHits++;
    } else if (request.operation === 'flush') counters.flushes++;
    else if (request.operation !== 'trim') counters.writes++;
    this.listeners.notify(request);
  }
}

function partOf(buffer: Uint8Array, positionBytes: number, { lengthBytes }: Subrequest): Uint8Array {
  return lengthBytes === buffer.length ? buffer : buffer.subarray(positionBytes, positionBytes + lengthBytes);
}
