import { panicIfBug } from '../../base/assert.js';
import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import type { IoRequest } from '../../base/io/io-request.js';
import { MIB } from '../../base/units.js';
import { rangeError } from '../../devices/request-range.js';
import { type Operation, Request, Subrequest } from '../volume/request.js';
import type { Volume } from '../volume/volume.js';
import { Writer } from '../write/writer.js';
import type { RequestListeners } from './request-listeners.js';
import { RequestTracker } from './request-tracker.js';
import type { ServingParts, VolumeParts } from './serving-parts.js';
import { ShortFlush } from './short-flush.js';
import { ShortRead } from './short-read.js';
import { ShortWrite } from './short-write.js';

/** A larger request is split into subrequests, of which a few run at once. */
export const MAX_SUBREQUEST_BYTES = MIB;
const SUBREQUESTS_AT_ONCE = 4;
/** A write of zeroes moves no data, so it is split less, but enough that hits are not stalled. */
const MAX_ZEROING_BYTES = 8 * MIB;

type Serve = (subrequest: Subrequest, positionBytes: number) => Promise<void> | undefined;

/**
 * A volume as clients see it. A submitted hit, plain write or commit takes a short path. The general path, which serves all
 * else, checks each request and splits a large one.
 */
export class CachedVolume implements BlockDevice {
  readonly sizeBytes: number;
  private readonly parts: VolumeParts;
  private readonly maxWriteBytes: number;
  private readonly spareReads: ShortRead[] = [];
  private readonly spareWrites: ShortWrite[] = [];
  private readonly spareFlushes: ShortFlush[] = [];

  constructor(shared: ServingParts, volume: Volume, listeners: RequestListeners) {
    const { context, cleaners } = shared;
    const writer = new Writer(context, volume, shared, cleaners);
    this.parts = { ...shared, volume, writer, tracker: new RequestTracker(context, volume, listeners) };
    this.sizeBytes = volume.sizeBytes;
    this.maxWriteBytes = context.maxWriteBlocks * context.blockBytes;
  }

  submit(client: IoRequest): void {
    if (!this.tryShortPath(client)) client.forwardToPromises(this);
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.run('read', offsetBytes, into.length, MAX_SUBREQUEST_BYTES, (subrequest, positionBytes) =>
      this.parts.reader.read(subrequest, partOf(into, positionBytes, subrequest)),
    );
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.run('write', offsetBytes, data.length, this.maxWriteBytes, (subrequest, positionBytes) =>
      this.parts.writer.write(subrequest, partOf(data, positionBytes, subrequest)),
    );
  }

  /** A short range is cached like any write. A long one goes to the disk, which can zero it without a transfer. */
  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    const isShort = lengthBytes <= this.maxWriteBytes;
    return this.run('zero', offsetBytes, lengthBytes, isShort ? this.maxWriteBytes : MAX_ZEROING_BYTES, (subrequest) =>
      this.parts.writer.write(subrequest, isShort ? new Uint8Array(subrequest.lengthBytes) : undefined),
    );
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.run('trim', offsetBytes, lengthBytes, Infinity, (subrequest) => this.parts.writer.trim(subrequest));
  }

  flush(): Promise<void> {
    return this.run('flush', 0, 0, Infinity, ({ request }) => this.parts.writer.flush(request));
  }

  /** The engine outlives its clients. */
  async close(): Promise<void> {}

  private tryShortPath(client: IoRequest): boolean {
    const { parts, spareReads, spareWrites } = this;
    const { blockBytes, tasks } = parts.context;
    const { operation, offsetBytes } = client;
    if (operation === 'flush') return this.tryShortFlush(client);
    const lengthBytes = client.buffer.length;
    const isWholeBlocks = lengthBytes > 0 && offsetBytes % blockBytes === 0 && lengthBytes % blockBytes === 0;
    if (!isWholeBlocks || rangeError(this.sizeBytes, offsetBytes, lengthBytes)) return false;
    if (tasks.isClosing || !parts.mappingLoader.isDone) return false;
    const key = parts.volume.keyAt(offsetBytes);
    if (operation === 'read') {
      const read = spareReads.pop() ?? new ShortRead(parts, spareReads);
      if (read.tryStart(client, key, lengthBytes / blockBytes)) return true;
      spareReads.push(read);
    } else {
      const write = spareWrites.pop() ?? new ShortWrite(parts, spareWrites);
      if (write.tryStart(client, key, lengthBytes / blockBytes)) return true;
      spareWrites.push(write);
    }
    return false;
  }

  private tryShortFlush(client: IoRequest): boolean {
    const { parts, spareFlushes } = this;
    const { backing } = parts.volume;
    if (parts.context.tasks.isClosing || backing.hasUnsyncedWrites || backing.lostWrites) return false;
    (spareFlushes.pop() ?? new ShortFlush(parts, spareFlushes)).start(client);
    return true;
  }

  private async run(
    operation: Operation,
    offsetBytes: number,
    lengthBytes: number,
    maxBytes: number,
    serve: Serve,
  ): Promise<void> {
    const { context, volume, mappingLoader, tracker } = this.parts;
    if (context.tasks.isClosing) throw new IoError('ESHUTDOWN', 'the cache is closing');
    const refusal = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (refusal) throw refusal;
    if (lengthBytes === 0 && operation !== 'flush') return;
    const request = new Request(volume.id, operation);
    try {
      tracker.begin(request, offsetBytes, lengthBytes);
      if (!mappingLoader.isDone && lengthBytes > 0) await mappingLoader.loadRange(...volume.keysOf(request));
      const isSplit = (offsetBytes % context.blockBytes) + lengthBytes > maxBytes;
      const served = isSplit
        ? this.serveSplit(request, maxBytes, serve)
        : serve(this.subrequestOf(request, offsetBytes, lengthBytes), 0);
      if (served) await served;
    } catch (error) {
      tracker.end(request, error);
      throw error;
    }
    tracker.end(request);
  }

  private subrequestOf(request: Request, offsetBytes: number, lengthBytes: number): Subrequest {
    const cause = request.operation === 'read' ? 'read' : 'write';
    return new Subrequest(this.parts.volume, request, cause, offsetBytes, lengthBytes, this.parts.context.blockBytes);
  }

  /** After an error it starts no more subrequests, but waits for those that still use the client's buffer. */
  private async serveSplit(request: Request, maxBytes: number, serve: Serve): Promise<void> {
    const endBytes = request.offsetBytes + request.lengthBytes;
    let nextBytes = request.offsetBytes;
    const errors: unknown[] = [];
    const serveRest = async (): Promise<void> => {
      while (nextBytes < endBytes && errors.length === 0) {
        const startBytes = nextBytes;
        nextBytes = Math.min(startBytes - (startBytes % this.parts.context.blockBytes) + maxBytes, endBytes);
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
}

function partOf(buffer: Uint8Array, positionBytes: number, { lengthBytes }: Subrequest): Uint8Array {
  return lengthBytes === buffer.length ? buffer : buffer.subarray(positionBytes, positionBytes + lengthBytes);
}
