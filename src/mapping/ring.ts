import { crc32 } from 'node:zlib';
import { assert, panicIfBug } from '../base/assert.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { KIB } from '../base/units.js';
import type { LogBuffer } from './frames.js';
import type { Geometry } from './store.js';

/*
 * The ring holds the part of the journal that has been committed but is not in the store yet. It lies on the cache
 * device between the header and the first slot, so that one sync makes both a write and its record durable.
 *
 * Each sector holds a stretch of the journal, and says which. It is, little-endian:
 *
 *    0 magic   4 CRC-32 from byte 8 to the end of the stretch   8 salt   12 length (u32)   16 sequence (f64)   24 bytes
 *
 * A commit never adds to a sector in place, since a torn write would destroy the commits before it. It writes the last
 * sector's bytes and its own to a free sector, and the old one is free once that is synced. So a sector's room is spent
 * only by records, not by commits, and a small ring lasts for a thousand of them.
 */
export const RING_OFFSET_BYTES = 12 * KIB;
const SECTOR_BYTES = 4 * KIB;
const HEADER_BYTES = 24;
/** After this many unreadable sectors it is the device that has failed, and each read of it may take seconds. */
const MOST_FAILURES_IN_A_ROW = 8;
/** "TCRG" */
const MAGIC = 0x47524354;

/** What the journal needs from the cache device. */
export interface JournalDevice {
  /** Once this is true it stays true. */
  readonly hasFailed: boolean;
  /** The device hangs, and requests go round it. */
  readonly isBypassed: boolean;
  /** Whether it worked, as for `writeAndSync`. */
  writeAt(offsetBytes: number, bytes: Uint8Array): Promise<boolean>;
  writeAndSync(offsetBytes: number, bytes: Uint8Array): Promise<boolean>;
  sync(): Promise<boolean>;
}

export interface RingWrite {
  readonly offsetBytes: number;
  /** From `ioBuffers`. */
  readonly bytes: Uint8Array;
}

function layoutOf({ dataOffsetBytes, ringSectorBytes = SECTOR_BYTES }: Geometry): [sectors: number, bytes: number] {
  return [Math.max(0, Math.floor((dataOffsetBytes - RING_OFFSET_BYTES) / ringSectorBytes)), ringSectorBytes];
}

export function hasRing(geometry: Geometry): boolean {
  return layoutOf(geometry)[0] > 0;
}

export function startsLikeRingSector(bytes: Buffer): boolean {
  return bytes.readUInt32LE(0) === MAGIC;
}

/** Chooses and fills the sectors of each commit. One commit runs at a time. */
export class RingWriter {
  readonly capacityBytes: number;
  private readonly sectorBytes: number;
  private readonly payloadBytes: number;
  /** By sector: it must not be written until the store has reached this sequence. */
  private readonly neededUntil: Float64Array;
  private nextSector = 0;
  /** Where the last synced sector starts if it has room left, and otherwise where it ends. */
  private tailSequence = 0;
  private tailSector = -1;
  private nextTailSequence = 0;
  private nextTailSector = -1;

  constructor(
    geometry: Geometry,
    private readonly salt: number,
  ) {
    const [sectors, sectorBytes] = layoutOf(geometry);
    this.sectorBytes = sectorBytes;
    this.payloadBytes = sectorBytes - HEADER_BYTES;
    this.capacityBytes = sectors * this.payloadBytes;
    this.neededUntil = new Float64Array(sectors);
  }

  hasRoom(storedSequence: number, endSequence: number): boolean {
    const { neededUntil } = this;
    let missingBytes = endSequence - Math.max(this.tailSequence, storedSequence);
    for (let step = 0; step < neededUntil.length && missingBytes > 0; step++) {
      const isFree = neededUntil[(this.nextSector + step) % neededUntil.length] <= storedSequence;
      if (isFree) missingBytes -= this.payloadBytes;
    }
    return missingBytes <= 0;
  }

  /** The writes that put the rest of the log in the ring. Call `synced` if they and a sync all succeed. */
  prepare(log: LogBuffer, storedSequence: number): RingWrite[] {
    const { neededUntil, payloadBytes, sectorBytes } = this;
    const { endSequence } = log;
    assert(this.hasRoom(storedSequence, endSequence), 'a commit fits in the ring');
    // Once the store has the last sector's bytes, this commit may take that sector, and `synced` must then not free it.
    if (this.tailSector >= 0 && neededUntil[this.tailSector] <= storedSequence) this.tailSector = -1;
    const writes: RingWrite[] = [];
    for (let sequence = Math.max(this.tailSequence, storedSequence); sequence < endSequence; ) {
      while (neededUntil[this.nextSector] > storedSequence)
        this.nextSector = (this.nextSector + 1) % neededUntil.length;
      const first = this.nextSector;
      const wanted = Math.ceil((endSequence - sequence) / payloadBytes);
      let count = 1;
      while (count < wanted && first + count < neededUntil.length && neededUntil[first + count] <= storedSequence)
        count++;
      const bytes = ioBuffers.take(count * sectorBytes);
      for (let index = 0; index < count; index++) {
        const stretch = log.view(sequence, Math.min(sequence + payloadBytes, endSequence));
        this.encode(Buffer.from(bytes.buffer, bytes.byteOffset + index * sectorBytes, sectorBytes), sequence, stretch);
        const isFull = stretch.length === payloadBytes;
        this.nextTailSector = isFull ? -1 : first + index;
        this.nextTailSequence = isFull ? sequence + payloadBytes : sequence;
        sequence += stretch.length;
        neededUntil[first + index] = sequence;
      }
      this.nextSector = (first + count) % neededUntil.length;
      writes.push({ offsetBytes: RING_OFFSET_BYTES + first * sectorBytes, bytes });
    }
    return writes;
  }

  synced(): void {
    if (this.tailSector >= 0) this.neededUntil[this.tailSector] = 0;
    this.tailSector = this.nextTailSector;
    this.tailSequence = this.nextTailSequence;
  }

  private encode(sector: Buffer, sequence: number, stretch: Uint8Array): void {
    const end = HEADER_BYTES + stretch.length;
    sector.writeUInt32LE(MAGIC, 0);
    sector.writeUInt32LE(this.salt, 8);
    sector.writeUInt32LE(stretch.length, 12);
    sector.writeDoubleLE(sequence, 16);
    sector.set(stretch, HEADER_BYTES);
    sector.fill(0, end);
    sector.writeUInt32LE(crc32(sector.subarray(8, end)), 4);
  }
}

export type ReadAt = (offsetBytes: number, into: Uint8Array) => Promise<void>;

export interface RingContent {
  /** The journal from the wanted sequence on, with zeroes where no sector has it. */
  readonly bytes: Buffer;
  /** Why some sector could not be read. The others are used all the same. */
  readonly readError: string | undefined;
  /** Sectors that were torn or damaged, in this run or an earlier one. */
  readonly badSectors: number;
  /** A sector lies further ahead than the ring reaches, so the store was once further than it is now. */
  readonly isOutOfReach: boolean;
}

/** `read` is undefined if the cache device is missing. */
export async function readRing(
  read: ReadAt | undefined,
  geometry: Geometry,
  salt: number,
  firstSequence: number,
): Promise<RingContent> {
  const [sectors, sectorBytes] = layoutOf(geometry);
  const raw = Buffer.alloc(sectors * sectorBytes);
  const bytes = Buffer.alloc(raw.length);
  const content = { bytes, readError: undefined as string | undefined, badSectors: 0, isOutOfReach: false };
  if (!read) return { ...content, readError: 'the cache device is missing' };
  const tryRead = (at: number, into: Uint8Array): Promise<string | undefined> =>
    read(RING_OFFSET_BYTES + at, into).then(
      () => undefined,
      (error) => {
        panicIfBug(error);
        return error.message;
      },
    );
  const readsOneByOne = (await tryRead(0, raw)) !== undefined;
  for (let at = 0, failures = 0; at < raw.length && failures < MOST_FAILURES_IN_A_ROW; at += sectorBytes) {
    const sector = raw.subarray(at, at + sectorBytes);
    const error = readsOneByOne && (await tryRead(at, sector)) !== undefined ? await tryRead(at, sector) : undefined;
    failures = error === undefined ? 0 : failures + 1;
    content.readError ??= error;
    if (error !== undefined) continue;
    const end = HEADER_BYTES + sector.readUInt32LE(12);
    if (
      !startsLikeRingSector(sector) ||
      end > sectorBytes ||
      crc32(sector.subarray(8, end)) !== sector.readUInt32LE(4)
    ) {
      if (sector.some((byte) => byte !== 0)) content.badSectors++;
      continue;
    }
    if (sector.readUInt32LE(8) !== salt) continue;
    const position = sector.readDoubleLE(16) - firstSequence;
    const stretch = sector.subarray(HEADER_BYTES + Math.min(Math.max(0, -position), sectorBytes), end);
    if (position + stretch.length > raw.length) content.isOutOfReach = true;
    else content.bytes.set(stretch, Math.max(0, position));
  }
  return content;
}
