import { IoRequest, NO_BYTES } from '../../base/io/io-request.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { blocksOf, indexOf, isPacked, PLAIN } from '../../mapping/shape.js';
import { NO_GAPS } from '../core/sectors.js';
import { type BlockTable, type BlockVersion, ReusedVersion } from '../table/block-table.js';
import type { SlotDevice } from './slot-device.js';
import type { SlotPool } from './slot-pool.js';

/**
 * Reads blocks that take one request to the SSD: plain ones in a row, or one whole pack. It is used again and again:
 * `clear`, `add` each block, and `start`. It only says whether all arrived intact, and leaves failures to `SsdReader`.
 */
export class SlotRead {
  /** The blocks as they were when they were added. */
  readonly versions: BlockVersion[] = [];
  /** Where they go. If the SSD is given up as hung, this is another buffer afterwards, as `IoRequest` describes. */
  into = NO_BYTES;
  private readonly spareVersions: ReusedVersion[] = [];
  private readonly io = new IoRequest();
  private reuses = 0;

  constructor(
    private readonly table: BlockTable,
    private readonly device: SlotDevice,
    private readonly pool: SlotPool,
    private readonly done: (isIntact: boolean) => void,
  ) {}

  clear(): void {
    while (this.versions.pop());
  }

  add(entry: number): void {
    const index = this.versions.length;
    this.spareVersions[index] ??= new ReusedVersion();
    this.versions.push(this.table.versionOf(entry, index * this.device.blockBytes, this.spareVersions[index]));
  }

  get isOneRequest(): boolean {
    const { versions } = this;
    const first = versions[0];
    const isPack = isPacked(first.shape);
    if (isPack ? indexOf(first.shape) !== 0 || blocksOf(first.shape) !== versions.length : first.shape !== PLAIN) {
      return false;
    }
    for (let index = 0; index < versions.length; index++) {
      const { slot, shape, gaps } = versions[index];
      const follows = isPack
        ? slot === first.slot && shape === first.shape + index
        : slot === first.slot + index * this.pool.blockCells && shape === PLAIN;
      if (!follows || gaps !== NO_GAPS) return false;
    }
    return true;
  }

  start(into: Uint8Array): void {
    const { io, device } = this;
    const { slot, shape } = this.versions[0];
    this.into = into;
    this.reuses = this.pool.reuses;
    io.buffer = shape === PLAIN ? into : ioBuffers.take(device.bytesOf(shape));
    device.submit(io, slot, shape === PLAIN ? this.afterPlainRead : this.afterPackRead);
  }

  private readonly afterPlainRead = ({ buffer }: IoRequest, error: unknown): void => {
    const { versions, device } = this;
    this.into = buffer;
    let isIntact = error === undefined && this.isInSameSlots;
    for (let index = 0; isIntact && index < versions.length; index++) {
      isIntact = device.checksumOf(device.blockOf(buffer, index)) === versions[index].checksum;
    }
    this.done(isIntact);
  };

  /** The checksum comes first, so the codec never sees bytes that it did not write. */
  private readonly afterPackRead = ({ buffer }: IoRequest, error: unknown): void => {
    const { codec, checksumOf } = this.device;
    const isIntact = error === undefined && this.isInSameSlots && checksumOf(buffer) === this.versions[0].checksum;
    if (!isIntact || !codec) this.afterDecoding(-1);
    else if (codec.startDecompress) codec.startDecompress(buffer, this.into, this.afterDecoding);
    else void codec.decompress(buffer, this.into).then((fills) => this.afterDecoding(fills ? this.into.length : -1));
  };

  private readonly afterDecoding = (plainBytes: number): void => {
    ioBuffers.give(this.io.buffer);
    this.done(plainBytes === this.into.length);
  };

  /** False if a slot may have been given to another block while it was read. */
  private get isInSameSlots(): boolean {
    if (this.reuses === this.pool.reuses) return true;
    for (const version of this.versions) if (!this.table.isCurrent(version)) return false;
    return true;
  }
}
