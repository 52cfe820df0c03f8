import type { BlockDevice } from '../base/block-device.js';
import type { Clock } from '../base/clock.js';
import { MIB } from '../base/units.js';
import { ModelledArray } from '../devices/model/modelled-array.js';
import { ModelledDisk } from '../devices/model/modelled-disk.js';
import type { Run } from './run.js';

class BookedDisk extends ModelledDisk {
  constructor(
    private readonly run: Run,
    private readonly volume: number,
    clock: Clock,
    sizeBytes: number,
  ) {
    super({ model: run.plan.volumeModel, clock, sizeBytes });
  }

  override read(offsetBytes: number, into: Uint8Array): Promise<void> {
    this.book(offsetBytes, into.length, false);
    return super.read(offsetBytes, into);
  }

  override write(offsetBytes: number, data: Uint8Array): Promise<void> {
    this.book(offsetBytes, data.length, true);
    return super.write(offsetBytes, data);
  }

  override writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    this.book(offsetBytes, lengthBytes, true);
    return super.writeZeroes(offsetBytes, lengthBytes);
  }

  private book(offsetBytes: number, lengthBytes: number, isWrite: boolean): void {
    const { objectId } = this.run.hints.within(this.volume, offsetBytes, lengthBytes);
    this.run.ledger.disk(this.volume, objectId, offsetBytes, lengthBytes, isWrite);
  }
}

/** A modelled volume, without data, whose requests are entered in the run's ledger. */
export function bookedVolume(run: Run, volume: number, clock: Clock): BlockDevice {
  const { raid, volumeModel } = run.plan;
  const sizeBytes = Math.max(1, Math.ceil(run.trace.volumes[volume].sizeBytes / MIB)) * MIB;
  if (!raid) return new BookedDisk(run, volume, clock, sizeBytes);
  return new ModelledArray({
    model: { raid, member: volumeModel },
    clock,
    sizeBytes,
    onMemberRequest: (request) =>
      run.ledger.member(
        volume,
        run.hints.within(volume, request.cause.offsetBytes, request.cause.lengthBytes).objectId,
        request,
      ),
  });
}
