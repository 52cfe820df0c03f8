import { crc32 } from 'node:zlib';
import { UserError } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { KIB } from '../../base/units.js';
import { HEADER_BYTES } from '../../config/geometry.js';
import type { ReadableDevice } from '../../devices/revalidator.js';
import { RING_OFFSET_BYTES, startsLikeRingSector } from '../../mapping/ring.js';
import type { Geometry } from '../../mapping/store.js';

/*
 * The cache device starts with three 4 KiB pages, and the journal's ring fills the rest up to the first slot:
 *   page 0      the label, written once by `init`
 *   pages 1, 2  sequence stamps, rewritten in turn
 * All three have one layout, little-endian, within their first sector:
 *   0 magic   16 version   20 block bytes   24 cache id   40 slots   48 data offset   56 sequence   64 CRC-32
 */
const PAGE_BYTES = 4 * KIB;
const MAGIC = Buffer.from('THERMOCLINE SSD\n');
/** Format 2 differs in what the slots hold, and format 3 adds the ring. An older label stays as it is. */
const VERSION = 3;
const CHECKSUM_AT = 64;

export interface Label {
  /** 32 hexadecimal digits, also held by the mapping. */
  readonly cacheId: string;
  readonly geometry: Geometry;
}

export interface Header extends Label {
  /** The mapping was once durable up to this batch, so a mapping that ends earlier is out of date. */
  readonly stampedSequence: number;
  /** The stamp to overwrite next: the older one. */
  readonly nextStamp: number;
}

function encodePage({ cacheId, geometry }: Label, sequence: number): Buffer {
  const page = Buffer.alloc(PAGE_BYTES);
  MAGIC.copy(page);
  page.writeUInt32LE(VERSION, 16);
  page.writeUInt32LE(geometry.blockBytes, 20);
  page.write(cacheId, 24, 'hex');
  page.writeBigUInt64LE(BigInt(geometry.slots), 40);
  page.writeBigUInt64LE(BigInt(geometry.dataOffsetBytes), 48);
  page.writeBigUInt64LE(BigInt(sequence), 56);
  page.writeUInt32LE(crc32(page.subarray(0, CHECKSUM_AT)), CHECKSUM_AT);
  return page;
}

function decodePage(page: Buffer): (Label & { sequence: number }) | undefined {
  if (!startsLikeCache(page) || crc32(page.subarray(0, CHECKSUM_AT)) !== page.readUInt32LE(CHECKSUM_AT)) {
    return undefined;
  }
  const version = page.readUInt32LE(16);
  if (version > VERSION) {
    throw new UserError(
      `The cache device has format ${version}, and this Thermocline reads format ${VERSION}.`,
      'Use the newer Thermocline that formatted it.',
    );
  }
  return {
    cacheId: page.toString('hex', 24, 40),
    geometry: {
      blockBytes: page.readUInt32LE(20),
      slots: Number(page.readBigUInt64LE(40)),
      dataOffsetBytes: Number(page.readBigUInt64LE(48)),
    },
    sequence: Number(page.readBigUInt64LE(56)),
  };
}

export function startsLikeCache(firstBytes: Uint8Array): boolean {
  return MAGIC.equals(firstBytes.subarray(0, MAGIC.length));
}

/** Undefined if the device is no cache. A stamp stands in for a damaged label, but not for an overwritten one. */
export async function readHeader(device: ReadableDevice): Promise<Header | undefined> {
  if (device.sizeBytes < HEADER_BYTES) return undefined;
  const bytes = Buffer.alloc(3 * PAGE_BYTES);
  await device.read(0, bytes);
  if (!startsLikeCache(bytes)) return undefined;
  const pages = [0, 1, 2].map((index) => decodePage(bytes.subarray(index * PAGE_BYTES)));
  const label = pages.find((page) => page !== undefined);
  if (!label) return undefined;
  const [first, second] = pages.slice(1).map((page) => (page?.cacheId === label.cacheId ? page.sequence : -1));
  return {
    cacheId: label.cacheId,
    geometry: label.geometry,
    stampedSequence: Math.max(first, second, 0),
    nextStamp: first <= second ? 0 : 1,
  };
}

/** A partition table or a RAID superblock spares the first bytes of a device, and so the label. */
export async function isHeaderOverlaid(device: ReadableDevice): Promise<boolean> {
  const bytes = Buffer.alloc(HEADER_BYTES);
  await device.read(0, bytes);
  for (const page of [0, 1, 2]) bytes.fill(0, page * PAGE_BYTES, page * PAGE_BYTES + CHECKSUM_AT + 4);
  // A ring that is in use may have garbled sectors too. Those tools all write to the three pages before it.
  for (let at = RING_OFFSET_BYTES; at < HEADER_BYTES; at += PAGE_BYTES) {
    if (startsLikeRingSector(bytes.subarray(at))) bytes.fill(0, RING_OFFSET_BYTES);
  }
  // A format that was cut off leaves erased blocks, which may read as ones.
  return bytes.some((byte) => byte !== 0 && byte !== 0xff);
}

export async function writeHeader(device: BlockDevice, label: Label): Promise<void> {
  const page = encodePage(label, 0);
  // The label first: without it, a blank device that was cut off here would seem to hold someone's data.
  await device.write(0, page);
  await device.flush();
  await device.write(PAGE_BYTES, Buffer.concat([page, page], label.geometry.dataOffsetBytes - PAGE_BYTES));
  await device.flush();
}

export function writeStamp(device: BlockDevice, label: Label, stamp: number, sequence: number): Promise<void> {
  return device.write((1 + stamp) * PAGE_BYTES, encodePage(label, sequence));
}
