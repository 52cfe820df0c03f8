import { type DiskModel, meanAccessMs, positioningMs, transferMs } from '../devices/model/disk-model.js';
import { type MemberRequest, RaidLayout } from '../devices/model/raid.js';
import type { Raid } from '../devices/raid-geometry.js';
import type { TraceRequest } from '../trace/request.js';
import type { Result, Usage } from './job.js';

function noUsage(): Usage {
  return { reads: 0, readMisses: 0, writes: 0, hddSeconds: 0 };
}

/** Adds up a run's requests and disk time: in all, by volume and by object. */
export class UsageCounter {
  readonly result: Result;
  /** By volume and disk. */
  private readonly headsBytes: Float64Array[];
  private readonly layouts: (RaidLayout | undefined)[];
  private readonly unnamed = noUsage();

  constructor(
    volumes: number,
    private readonly model: DiskModel,
    raid?: Raid,
  ) {
    this.headsBytes = Array.from({ length: volumes }, () => new Float64Array(raid?.disks ?? 1));
    this.layouts = Array.from({ length: volumes }, () => raid && new RaidLayout(raid));
    this.result = {
      ...noUsage(),
      hddReads: 0,
      hddReadBytes: 0,
      hddReadSeconds: 0,
      hddWrites: 0,
      hddWrittenBytes: 0,
      ssdWrittenBytes: 0,
      ssdSeconds: 0,
      volumes: Array.from({ length: volumes }, noUsage),
      objects: new Map([[0, this.unnamed]]),
    };
  }

  countRequest({ volume, operation, hint }: TraceRequest): void {
    if (operation === 'read') {
      this.result.reads++;
      this.result.volumes[volume].reads++;
      this.object(hint.objectId).reads++;
    } else if (operation === 'write') {
      this.result.writes++;
      this.result.volumes[volume].writes++;
      this.object(hint.objectId).writes++;
    }
  }

  countReadMiss(volume: number, objectId: number): void {
    this.result.readMisses++;
    this.result.volumes[volume].readMisses++;
    this.object(objectId).readMisses++;
  }

  /** Prices a request that has its volume to itself. */
  chargeVolume(volume: number, objectId: number, offsetBytes: number, lengthBytes: number, isWrite: boolean): void {
    const requests = this.layouts[volume]?.alone({ offsetBytes, lengthBytes }, isWrite);
    for (const request of requests ?? [{ disk: 0, offsetBytes, lengthBytes, isWrite }])
      this.chargeDisk(volume, objectId, request);
  }

  /** Prices a request to one of a volume's disks, which serves its requests in the order they arrive. */
  chargeDisk(volume: number, objectId: number, request: Omit<MemberRequest, 'cause'>): void {
    const { disk, offsetBytes, lengthBytes, isWrite } = request;
    const { model, result } = this;
    const gapBytes = offsetBytes - this.headsBytes[volume][disk];
    const accessMs = model.kind === 'hdd' ? positioningMs(model, gapBytes, isWrite) : meanAccessMs(model, isWrite);
    const seconds = (accessMs + transferMs(model, lengthBytes, isWrite)) / 1000;
    this.headsBytes[volume][disk] = offsetBytes + lengthBytes;
    result.hddSeconds += seconds;
    result.volumes[volume].hddSeconds += seconds;
    this.object(objectId).hddSeconds += seconds;
    if (isWrite) {
      result.hddWrites++;
      result.hddWrittenBytes += lengthBytes;
    } else {
      result.hddReads++;
      result.hddReadBytes += lengthBytes;
      result.hddReadSeconds += seconds;
    }
  }

  private object(objectId: number): Usage {
    if (objectId === 0) return this.unnamed;
    let usage = this.result.objects.get(objectId);
    if (!usage) {
      usage = noUsage();
      this.result.objects.set(objectId, usage);
    }
    return usage;
  }
}
