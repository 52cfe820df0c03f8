import { IoError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { MIB } from '../../base/units.js';
import { rangeError } from '../../devices/request-range.js';
import { NO_HINT } from '../../policies/hint.js';
import type { Uses } from '../parts.js';
import type { Reader } from '../read/reader.js';
import { PIECE_BYTES, PIECES_AT_ONCE } from '../tuning.js';
import { type Operation, Piece, Request, type RequestEvent } from '../volume/request.js';
import { hintedStreamBytes } from '../volume/sequential-detector.js';
import type { Volume } from '../volume/volume.js';
import type { Writer } from '../write/writer.js';

/** Zeroes go in larger pieces, but short of stalling hits. */
const DATALESS_PIECE_BYTES = 8 * MIB;

type Serve = (piece: Piece, positionBytes: number) => Promise<void> | undefined;

/** A volume as clients see it: checks each request, cuts it into pieces, and reports it when it ends. */
export class Front implements BlockDevice {
  readonly sizeBytes: number;

  constructor(
    private readonly parts: Uses<'clock' | 'tasks' | 'blockBytes' | 'pieceBlocks' | 'restorer'>,
    private readonly volume: Volume,
    private readonly reader: Reader,
    private readonly writer: Writer,
    private readonly listeners: ReadonlySet<(event: RequestEvent) => void>,
  ) {
    this.sizeBytes = volume.sizeBytes;
  }

  read(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.run('read', offsetBytes, into.length, PIECE_BYTES, (piece, positionBytes) =>
      this.reader.read(piece, partOf(into, positionBytes, piece)),
    );
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.run('write', offsetBytes, data.length, this.writePieceBytes, (piece, positionBytes) =>
      this.writer.write(piece, partOf(data, positionBytes, piece)),
    );
  }

  /** A short range is cached like any write; a long one goes to the volume, which can zero it without a transfer. */
  writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    const isShort = lengthBytes <= this.writePieceBytes;
    return this.run('zero', offsetBytes, lengthBytes, isShort ? this.writePieceBytes : DATALESS_PIECE_BYTES, (piece) =>
      this.writer.write(piece, isShort ? new Uint8Array(piece.lengthBytes) : undefined),
    );
  }

  trim(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.run('trim', offsetBytes, lengthBytes, Number.POSITIVE_INFINITY, (piece) => this.writer.trim(piece));
  }

  flush(): Promise<void> {
    return this.run('flush', 0, 0, PIECE_BYTES, (piece) => this.writer.flush(this.volume, piece.request));
  }

  /** The engine outlives its clients. */
  async close(): Promise<void> {}

  private get writePieceBytes(): number {
    return this.parts.pieceBlocks * this.parts.blockBytes;
  }

  private async run(
    operation: Operation,
    offsetBytes: number,
    lengthBytes: number,
    pieceBytes: number,
    serve: Serve,
  ): Promise<void> {
    const { parts, volume } = this;
    this.check(offsetBytes, lengthBytes);
    if (lengthBytes === 0 && operation !== 'flush') return;
    const hint = operation === 'flush' ? NO_HINT : volume.hints(volume.id, offsetBytes);
    const request = new Request(volume.id, operation, offsetBytes, lengthBytes, parts.clock.nowMs(), hint);
    request.streamBytes = this.streamBytesOf(request);
    volume.lastRequestMs = request.issuedMs;
    parts.tasks.begin();
    try {
      if (!parts.restorer.isDone && lengthBytes > 0) {
        await parts.restorer.need(volume.keyAt(offsetBytes), volume.keyAt(offsetBytes + lengthBytes - 1) + 1);
      }
      const isOnePiece = (offsetBytes % parts.blockBytes) + lengthBytes <= pieceBytes;
      const served = isOnePiece
        ? serve(this.pieceOf(request, offsetBytes, lengthBytes), 0)
        : this.serveInPieces(request, pieceBytes, serve);
      if (served) await served;
    } catch (error) {
      request.failed = true;
      throw error;
    } finally {
      parts.tasks.end();
      this.report(request);
    }
  }

  private check(offsetBytes: number, lengthBytes: number): void {
    if (this.parts.tasks.isClosing) throw new IoError('ESHUTDOWN', 'the cache is closing');
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) throw error;
  }

  private streamBytesOf({ operation, offsetBytes, lengthBytes, hint }: Request): number {
    const { readStreams, writeStreams } = this.volume;
    if (operation === 'write') return writeStreams.note(offsetBytes, lengthBytes);
    if (operation !== 'read') return 0;
    return Math.max(readStreams.note(offsetBytes, lengthBytes), hintedStreamBytes(hint, lengthBytes));
  }

  private pieceOf(request: Request, offsetBytes: number, lengthBytes: number): Piece {
    const cause = request.operation === 'read' ? 'read' : 'write';
    return new Piece(this.volume, request, cause, offsetBytes, lengthBytes, this.parts.blockBytes);
  }

  private async serveInPieces(request: Request, pieceBytes: number, serve: Serve): Promise<void> {
    const endBytes = request.offsetBytes + request.lengthBytes;
    let nextBytes = request.offsetBytes;
    const errors: unknown[] = [];
    const serveRest = async (): Promise<void> => {
      while (nextBytes < endBytes && errors.length === 0) {
        const startBytes = nextBytes;
        nextBytes = Math.min(startBytes - (startBytes % this.parts.blockBytes) + pieceBytes, endBytes);
        try {
          await serve(this.pieceOf(request, startBytes, nextBytes - startBytes), startBytes - request.offsetBytes);
        } catch (error) {
          errors.push(error);
        }
      }
    };
    await Promise.all(Array.from({ length: PIECES_AT_ONCE }, serveRest));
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
    if (this.listeners.size === 0) return;
    request.completedMs = this.parts.clock.nowMs();
    for (const listener of this.listeners) listener(request);
  }
}

function partOf(buffer: Uint8Array, positionBytes: number, piece: Piece): Uint8Array {
  return piece.lengthBytes === buffer.length
    ? buffer
    : buffer.subarray(positionBytes, positionBytes + piece.lengthBytes);
}
