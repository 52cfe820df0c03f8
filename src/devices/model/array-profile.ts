import { MIB } from '../../base/units.js';
import { type Raid, stripesOf } from '../raid-geometry.js';
import { meanAccessMs, transferMs } from './disk-model.js';
import { type DeviceProfile, diskModelOf, PAGE_BYTES, profileOfModel, requestMs } from './profile.js';
import type { ArrayModel } from './raid.js';

export function raidOf({ raid }: DeviceProfile): Raid | undefined {
  return raid && { level: raid.level, disks: raid.disks, chunkBytes: raid.chunk_bytes };
}

export function profileFieldOf({ level, disks, chunkBytes }: Raid): DeviceProfile['raid'] {
  return { level, disks, chunk_bytes: chunkBytes };
}

/** How many disks share the transfer of one request. */
function widthOf(raid: Raid, requestBytes: number): number {
  return Math.min(stripesOf(raid).dataDisks, Math.max(1, requestBytes / raid.chunkBytes));
}

/** The array that a profile describes, if any. Its disks are known by its reads, since its writes include parity's. */
export function arrayModelOf(profile: DeviceProfile): ArrayModel | undefined {
  const raid = raidOf(profile);
  if (!raid) return undefined;
  const costs = [PAGE_BYTES, MIB].map((bytes) => ({
    request_bytes: bytes,
    random_read_ms: requestMs(profile, 'random_read', bytes),
    sequential_read_ms: requestMs(profile, 'sequential_read', bytes) * widthOf(raid, bytes),
  }));
  const parallel_requests = Math.ceil((profile.parallel_requests ?? 1) / raid.disks);
  const member = diskModelOf({ ...profile, costs, parallel_requests });
  if (member.kind !== 'hdd') return { raid, member };
  // The array's addresses span its disks' platters, as one disk's span its own.
  return { raid, member: { ...member, strokeBytes: member.strokeBytes / stripesOf(raid).dataDisks } };
}

/** What the array's requests take one at a time, by the mean for each disk. */
export function profileOfArray({ raid, member }: ArrayModel, name: string, source: string): DeviceProfile {
  const { dataDisks, parityDisks } = stripesOf(raid);
  const disk = profileOfModel(member, name, source);
  // Old data and parity are read, and written when they come round again.
  const updateMs = member.kind === 'hdd' ? member.rotationMs : meanAccessMs(member, false);
  const costs = disk.costs.map(({ request_bytes: bytes }) => {
    const eachBytes = bytes / widthOf(raid, bytes);
    const parityMs = parityDisks > 0 && bytes < dataDisks * raid.chunkBytes ? updateMs : 0;
    return {
      request_bytes: bytes,
      random_read_ms: meanAccessMs(member, false) + transferMs(member, eachBytes, false),
      sequential_read_ms: requestMs(disk, 'sequential_read', eachBytes),
      random_write_ms: meanAccessMs(member, true) + transferMs(member, eachBytes, true) + parityMs,
      sequential_write_ms: requestMs(disk, 'sequential_write', eachBytes) + parityMs,
    };
  });
  // Streams that pick their disks by chance keep this many of them busy.
  const contention = disk.contention.map(({ streams, random_read_ms }) => {
    const eachMs = (random_read_ms * (streams + raid.disks - 1)) / (streams * raid.disks);
    return { streams, random_read_ms: eachMs, sequential_read_ms: eachMs };
  });
  const parallel_requests = raid.disks * (member.kind === 'ssd' ? member.channels : 1);
  return { ...disk, costs, contention, parallel_requests, raid: profileFieldOf(raid) };
}
