import type { Clock } from '../base/async/clock.js';
import type { BlockDevice } from '../base/io/block-device.js';
import { MIB } from '../base/units.js';
import { SCAN_REQUEST_BYTES } from '../cache/prefetch/prefetcher.js';
import { ModelledArray } from '../devices/model/modelled-array.js';
import { ModelledDisk } from '../devices/model/modelled-disk.js';
import type { Range } from '../devices/model/raid.js';
import type { Run } from './run.js';

/** Finds the object that a request to a volume is for. A scan prefetches where the trace has no hints yet, so it keeps its first object. */
function ownership({ hints }: Run, volume: number): (range: Range) => number {
  let scan = { endBytes: -1, objectId: 0 };
  return ({ offsetBytes, lengthBytes }) => {
    const goesOn = offsetBytes === scan.endBytes || offsetBytes + lengthBytes === scan.endBytes;
    const objectId = goesOn ? scan.objectId : hints.within(volume, offsetBytes, lengthBytes).objectId;
    if (lengthBytes === SCAN_REQUEST_BYTES) scan = { endBytes: offsetBytes + lengthBytes, objectId };
    return objectId;
  };
}

class MeteredDisk extends ModelledDisk {
  constructor(
    private readonly run: Run,
    private readonly volume: number,
    private readonly ownerOf: (range: Range) => number,
    clock: Clock,
    sizeBytes: number,
  ) {
    super({ model: run.plan.volumeModel, clock, sizeBytes });
  }

  override read(offsetBytes: number, into: Uint8Array): Promise<void> {
    this.charge(offsetBytes, into.length, false);
    return super.read(offsetBytes, into);
  }

  override write(offsetBytes: number, data: Uint8Array): Promise<void> {
    this.charge(offsetBytes, data.length, true);
    return super.write(offsetBytes, data);
  }

  override writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    this.charge(offsetBytes, lengthBytes, true);
    return super.writeZeroes(offsetBytes, lengthBytes);
  }

  private charge(offsetBytes: number, lengthBytes: number, isWrite: boolean): void {
    this.run.usage.chargeVolume(
      this.volume,
      this.ownerOf({ offsetBytes, lengthBytes }),
      offsetBytes,
      lengthBytes,
      isWrite,
    );
  }
}

/** A modelled volume, without data, whose requests are charged to the run. */
export function meteredVolume(run: Run, volume: number, clock: Clock): BlockDevice {
  const { raid, volumeModel } = run.plan;
  const sizeBytes = Math.max(1, Math.ceil(run.trace.volumes[volume].sizeBytes / MIB)) * MIB;
  const ownerOf = ownership(run, volume);
  if (!raid) return new MeteredDisk(run, volume, ownerOf, clock, sizeBytes);
  return new ModelledArray({
    model: { raid, member: volumeModel },
    clock,
    sizeBytes,
    onMemberRequest: (request) => run.usage.chargeDisk(volume, ownerOf(request.cause), request),
  });
}
