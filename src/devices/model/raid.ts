import { type Raid, type Stripes, stripeBytes, stripesOf } from '../raid-geometry.js';
import type { DiskModel } from './disk-model.js';

/** Like disks behind a controller without a cache, or Linux's md. */
export interface ArrayModel {
  readonly raid: Raid;
  readonly member: DiskModel;
}

export interface Range {
  readonly offsetBytes: number;
  readonly lengthBytes: number;
}

/** A request to one disk of an array. */
export interface MemberRequest {
  readonly disk: number;
  readonly offsetBytes: number;
  lengthBytes: number;
  readonly isWrite: boolean;
  /** The array's request for whose sake it is made. */
  readonly cause: Range;
}

/** The part of a request that lies in one chunk. */
interface Piece {
  readonly stripe: number;
  readonly column: number;
  readonly fromBytes: number;
  readonly toBytes: number;
  readonly cause: Range;
}

/** In the order of each disk, with neighbours joined as the block layer would. */
function merged(requests: MemberRequest[]): MemberRequest[] {
  const joined: MemberRequest[] = [];
  for (const request of requests.sort((a, b) => a.disk - b.disk || a.offsetBytes - b.offsetBytes)) {
    const last = joined.at(-1);
    if (last?.disk === request.disk && last.offsetBytes + last.lengthBytes === request.offsetBytes) {
      last.lengthBytes += request.lengthBytes;
    } else {
      joined.push(request);
    }
  }
  return joined;
}

/** Turns an array's requests into its disks'. Parity rotates as in md's default, left-symmetric layout. */
export class RaidLayout {
  private readonly stripes: Stripes;
  /** For each pair of mirrors: the one that took the last read, and where that ended. */
  private readonly lastReads: { mirror: number; endBytes: number }[];

  constructor(private readonly raid: Raid) {
    this.stripes = stripesOf(raid);
    this.lastReads = Array.from({ length: this.stripes.dataDisks }, () => ({ mirror: 0, endBytes: 0 }));
  }

  memberBytes(arrayBytes: number): number {
    return Math.ceil(arrayBytes / stripeBytes(this.stripes)) * this.raid.chunkBytes;
  }

  read(range: Range): MemberRequest[] {
    return merged(this.piecesOf(range).map((piece) => this.request(piece, this.diskToRead(piece), false)));
  }

  /** Writes that arrive together share their parity updates. The reads come first. */
  write(ranges: readonly Range[]): { reads: MemberRequest[]; writes: MemberRequest[] } {
    const pieces = ranges.flatMap((range) => this.piecesOf(range));
    const requests: MemberRequest[] = [];
    if (this.stripes.parityDisks === 0) {
      for (const piece of pieces) {
        const disks = this.raid.level === 10 ? [2 * piece.column, 2 * piece.column + 1] : [piece.column];
        for (const disk of disks) requests.push(this.request(piece, disk, true));
      }
    } else {
      const byStripe = new Map<number, Piece[]>();
      for (const piece of pieces) byStripe.get(piece.stripe)?.push(piece) ?? byStripe.set(piece.stripe, [piece]);
      for (const inStripe of byStripe.values()) this.updateStripe(inStripe, requests);
    }
    return {
      reads: merged(requests.filter(({ isWrite }) => !isWrite)),
      writes: merged(requests.filter(({ isWrite }) => isWrite)),
    };
  }

  /** A request that shares nothing with another. */
  alone(range: Range, isWrite: boolean): MemberRequest[] {
    if (!isWrite) return this.read(range);
    const { reads, writes } = this.write([range]);
    return [...reads, ...writes];
  }

  /** Each row of the stripe reads the fewer: the data that it replaces and the parity, or the data that it keeps. */
  private updateStripe(pieces: readonly Piece[], requests: MemberRequest[]): void {
    const { dataDisks, parityDisks } = this.stripes;
    const columns = Array.from({ length: this.raid.disks }, (_, column) => column);
    const edges = [...new Set(pieces.flatMap(({ fromBytes, toBytes }) => [fromBytes, toBytes]))].sort((a, b) => a - b);
    for (let edge = 1; edge < edges.length; edge++) {
      const inRow = pieces.filter(({ fromBytes, toBytes }) => fromBytes < edges[edge] && toBytes >= edges[edge]);
      if (inRow.length === 0) continue;
      const row = { ...inRow[0], fromBytes: edges[edge - 1], toBytes: edges[edge] };
      const isWritten = (column: number): boolean =>
        column >= dataDisks || inRow.some((piece) => piece.column === column);
      const readsOld = 2 * columns.filter(isWritten).length < dataDisks + parityDisks;
      for (const column of columns) {
        const disk = this.diskOf(row.stripe, column);
        if (isWritten(column) === readsOld) requests.push(this.request(row, disk, false));
        if (isWritten(column)) requests.push(this.request(row, disk, true));
      }
    }
  }

  /** The columns after the data's are the parity's. */
  private diskOf(stripe: number, column: number): number {
    const { disks } = this.raid;
    return this.stripes.parityDisks === 0 ? column : (column + disks - (stripe % disks)) % disks;
  }

  /** Mirrors take turns, except that a stream stays where it is. */
  private diskToRead({ stripe, column, fromBytes, toBytes }: Piece): number {
    if (this.raid.level !== 10) return this.diskOf(stripe, column);
    const last = this.lastReads[column];
    if (last.endBytes !== stripe * this.raid.chunkBytes + fromBytes) last.mirror ^= 1;
    last.endBytes = stripe * this.raid.chunkBytes + toBytes;
    return 2 * column + last.mirror;
  }

  private request({ stripe, fromBytes, toBytes, cause }: Piece, disk: number, isWrite: boolean): MemberRequest {
    const offsetBytes = stripe * this.raid.chunkBytes + fromBytes;
    return { disk, offsetBytes, lengthBytes: toBytes - fromBytes, isWrite, cause };
  }

  private piecesOf(cause: Range): Piece[] {
    const { offsetBytes, lengthBytes } = cause;
    const { chunkBytes, dataDisks } = this.stripes;
    const endBytes = offsetBytes + lengthBytes;
    const pieces: Piece[] = [];
    for (let chunk = Math.floor(offsetBytes / chunkBytes); chunk * chunkBytes < endBytes; chunk++) {
      const fromBytes = Math.max(0, offsetBytes - chunk * chunkBytes);
      const toBytes = Math.min(chunkBytes, endBytes - chunk * chunkBytes);
      pieces.push({ stripe: Math.floor(chunk / dataDisks), column: chunk % dataDisks, fromBytes, toBytes, cause });
    }
    return pieces;
  }
}
