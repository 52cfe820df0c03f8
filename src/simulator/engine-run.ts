import { silentLog } from '../base/log.js';
import { MIB, SECTOR_BYTES } from '../base/units.js';
import { VirtualClock } from '../base/virtual-clock.js';
import { openEngine } from '../cache/engine.js';
import type { Engine } from '../cache/types.js';
import type { BlockDevice } from '../devices/block-device.js';
import { ioBuffers } from '../devices/buffer-pool.js';
import { ModelledDisk } from '../devices/modelled-disk.js';
import { MemoryStore } from '../mapping/memory-store.js';
import { RAM_POLICIES } from '../policies/registry.js';
import { formattedBytes } from '../storage/header.js';
import type { TraceRequest } from '../trace/request.js';
import { blockCount, firstBlock } from './blocks.js';
import { BookedDisk } from './booked-disk.js';
import { Pacer } from './pacer.js';
import type { Run } from './run.js';

/** NBD's largest request. A client would split a larger one too. */
const PIECE_BYTES = 32 * MIB;

/** Plays the trace to the engine as a client would. */
class Client {
  private readonly volumes: BlockDevice[];
  /** No device keeps data, so all requests can share it. */
  private readonly buffer = ioBuffers.take(PIECE_BYTES);
  /** While a request is served in pieces, which count as one: whether any has missed. */
  private pieceMissed: boolean | undefined;

  constructor(
    private readonly run: Run,
    engine: Engine,
  ) {
    this.volumes = run.trace.volumes.map((_, id) => engine.volume(id));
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
    switch (request.operation) {
      case 'flush':
        return device.flush();
      case 'trim':
        return device.trim(offsetBytes, lengthBytes);
      case 'zero':
        return device.writeZeroes(offsetBytes, lengthBytes);
      default:
        if (lengthBytes > PIECE_BYTES) return this.sendPieces(device, request.operation, offsetBytes, lengthBytes);
        return device[request.operation](offsetBytes, this.buffer.subarray(0, lengthBytes));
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

async function serve(run: Run, clock: VirtualClock): Promise<void> {
  const { trace, job, plan, hints } = run;
  const { geometry, settings } = plan;
  const cacheDevice = new ModelledDisk({ model: plan.cacheModel, clock, sizeBytes: formattedBytes(geometry) });
  const engine = await openEngine({
    clock,
    log: silentLog,
    geometry,
    cacheDevice,
    store: new MemoryStore(geometry),
    volumes: trace.volumes.map(({ name }, id) => ({
      id,
      name,
      device: new BookedDisk(run, id, clock),
      // As in the daemon, the engine measures a volume that has no profile.
      costs: job.volumeProfile && plan.costs,
    })),
    settings,
    memoryBytes: plan.memory.ramTierBytes,
    createSsdPolicy: (context) => run.createPolicy(context),
    createRamPolicy: RAM_POLICIES[plan.memoryPolicy],
    hints: trace.hasHints ? (volume, offsetBytes) => hints.within(volume, offsetBytes, SECTOR_BYTES) : undefined,
    checksum: () => 0,
  });
  engine.start();
  const timed = trace.durationMs > 0 && !job.ignoreTimes;
  await new Client(run, engine).play(timed ? new Pacer(clock, 2 * settings.maxDirtyAgeMs) : undefined);
  await engine.drain();
  await engine.close();
  run.ledger.result.ssdWrittenBytes = cacheDevice.usage.writtenBytes;
  run.ledger.result.ssdSeconds = cacheDevice.usage.busyMs / 1000;
}

/** The daemon's own engine, from a cold start to the end of a drain, on modelled devices and a virtual clock. */
export function runEngine(run: Run): Promise<void> {
  const clock = new VirtualClock();
  return clock.run(serve(run, clock));
}
