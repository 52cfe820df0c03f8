import type { BlockDevice } from '../base/io/block-device.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { MIB, SECTOR_BYTES } from '../base/units.js';
import type { Engine } from '../cache/engine.js';
import type { TraceRequest } from '../trace/request.js';
import { blockCount, firstBlock } from './blocks.js';
import type { RequestPacer } from './pacer.js';
import type { Run } from './run.js';

/** NBD's largest request. A client would split a larger one too. */
const LARGEST_REQUEST_BYTES = 32 * MIB;

/** Plays the trace to the engine as a client would. */
export class TraceReplayer {
  private readonly volumes: BlockDevice[];
  /** By volume: the regions of `LARGEST_REQUEST_BYTES` that requests have touched. */
  private readonly touched: Set<number>[];
  /** No device keeps data, so all requests can share it. */
  private readonly buffer = ioBuffers.take(LARGEST_REQUEST_BYTES);
  /** Set while a large request is sent in parts. It counts as one miss, however many of them miss. */
  private hasPartMissed: boolean | undefined;

  constructor(
    private readonly run: Run,
    engine: Engine,
  ) {
    this.volumes = run.trace.volumes.map((_, id) => engine.volume(id));
    this.touched = this.volumes.map(() => new Set());
    engine.onRequest(({ operation, tier, volumeId, hint }) => {
      if (operation !== 'read' || tier !== 'volume' || this.hasPartMissed) return;
      if (this.hasPartMissed === false) this.hasPartMissed = true;
      run.usage.countReadMiss(volumeId, hint.objectId);
    });
  }

  async play(pacer: RequestPacer | undefined): Promise<void> {
    try {
      for (const batch of this.run.batches()) {
        for (const request of batch) {
          if (!pacer) await this.send(request);
          else if (request.lengthBytes < LARGEST_REQUEST_BYTES - SECTOR_BYTES)
            await pacer.issue(request, () => this.send(request));
          else await pacer.issueAlone(request, () => this.send(request));
        }
      }
      await pacer?.settle();
    } finally {
      ioBuffers.give(this.buffer);
    }
  }

  private send(request: TraceRequest): Promise<void> {
    this.run.issue(request);
    const device = this.volumes[request.volume];
    const offsetBytes = firstBlock(request, SECTOR_BYTES) * SECTOR_BYTES;
    const lengthBytes = blockCount(request, SECTOR_BYTES) * SECTOR_BYTES;
    const { operation } = request;
    if (operation === 'flush') return device.flush();
    const touched = this.touched[request.volume];
    if (operation === 'trim') return this.trim(device, touched, offsetBytes, offsetBytes + lengthBytes);
    const first = firstBlock(request, LARGEST_REQUEST_BYTES);
    for (let region = first; region < first + blockCount(request, LARGEST_REQUEST_BYTES); region++) touched.add(region);
    if (operation === 'zero') return device.writeZeroes(offsetBytes, lengthBytes);
    if (lengthBytes > LARGEST_REQUEST_BYTES) return this.sendInParts(device, operation, offsetBytes, lengthBytes);
    return device[operation](offsetBytes, this.buffer.subarray(0, lengthBytes));
  }

  /** mkfs and fstrim discard terabytes, of which only what the trace has touched can be in the cache. */
  private async trim(device: BlockDevice, touched: Set<number>, fromBytes: number, toBytes: number): Promise<void> {
    if (toBytes - fromBytes <= LARGEST_REQUEST_BYTES) return device.trim(fromBytes, toBytes - fromBytes);
    for (const region of touched) {
      const startBytes = Math.max(fromBytes, region * LARGEST_REQUEST_BYTES);
      const endBytes = Math.min(toBytes, (region + 1) * LARGEST_REQUEST_BYTES);
      if (startBytes < endBytes) await device.trim(startBytes, endBytes - startBytes);
    }
  }

  private async sendInParts(
    device: BlockDevice,
    operation: 'read' | 'write',
    offsetBytes: number,
    lengthBytes: number,
  ): Promise<void> {
    this.hasPartMissed = false;
    for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += LARGEST_REQUEST_BYTES) {
      await device[operation](offsetBytes + doneBytes, this.buffer.subarray(0, lengthBytes - doneBytes));
    }
    this.hasPartMissed = undefined;
  }
}
