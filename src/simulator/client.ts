import type { BlockDevice } from '../base/io/block-device.js';
import { ioBuffers } from '../base/memory/buffer-pool.js';
import { MIB, SECTOR_BYTES } from '../base/units.js';
import type { Engine } from '../cache/engine.js';
import type { TraceRequest } from '../trace/request.js';
import { blockCount, firstBlock } from './blocks.js';
import type { Pacer } from './pacer.js';
import type { Run } from './run.js';

/** NBD's largest request. A client would split a larger one too. */
const PIECE_BYTES = 32 * MIB;

/** Plays the trace to the engine as a client would. */
export class Client {
  private readonly volumes: BlockDevice[];
  /** By volume: the piece-sized regions that requests have touched. */
  private readonly touched: Set<number>[];
  /** No device keeps data, so all requests can share it. */
  private readonly buffer = ioBuffers.take(PIECE_BYTES);
  /** While a request is served in pieces, which count as one: whether any has missed. */
  private pieceMissed: boolean | undefined;

  constructor(
    private readonly run: Run,
    engine: Engine,
  ) {
    this.volumes = run.trace.volumes.map((_, id) => engine.volume(id));
    this.touched = this.volumes.map(() => new Set());
    engine.onRequest(({ operation, tier, volumeId, hint }) => {
      if (operation !== 'read' || tier !== 'volume' || this.pieceMissed) return;
      if (this.pieceMissed === false) this.pieceMissed = true;
      run.ledger.readMiss(volumeId, hint.objectId);
    });
  }

  async play(pacer: Pacer | undefined): Promise<void> {
    try {
      for (const batch of this.run.batches()) {
        for (const request of batch) {
          if (!pacer) await this.send(request);
          else if (request.lengthBytes < PIECE_BYTES - SECTOR_BYTES)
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
    const first = firstBlock(request, PIECE_BYTES);
    for (let region = first; region < first + blockCount(request, PIECE_BYTES); region++) touched.add(region);
    if (operation === 'zero') return device.writeZeroes(offsetBytes, lengthBytes);
    if (lengthBytes > PIECE_BYTES) return this.sendPieces(device, operation, offsetBytes, lengthBytes);
    return device[operation](offsetBytes, this.buffer.subarray(0, lengthBytes));
  }

  /** mkfs and fstrim discard terabytes, of which only what the trace has touched can be in the cache. */
  private async trim(device: BlockDevice, touched: Set<number>, fromBytes: number, toBytes: number): Promise<void> {
    if (toBytes - fromBytes <= PIECE_BYTES) return device.trim(fromBytes, toBytes - fromBytes);
    for (const region of touched) {
      const startBytes = Math.max(fromBytes, region * PIECE_BYTES);
      const endBytes = Math.min(toBytes, (region + 1) * PIECE_BYTES);
      if (startBytes < endBytes) await device.trim(startBytes, endBytes - startBytes);
    }
  }

  private async sendPieces(
    device: BlockDevice,
    operation: 'read' | 'write',
    offsetBytes: number,
    lengthBytes: number,
  ): Promise<void> {
    this.pieceMissed = false;
    for (let doneBytes = 0; doneBytes < lengthBytes; doneBytes += PIECE_BYTES) {
      await device[operation](offsetBytes + doneBytes, this.buffer.subarray(0, lengthBytes - doneBytes));
    }
    this.pieceMissed = undefined;
  }
}
