// Serves IMAGE on SOCKET as the export NAME. SIGUSR2 puts the modelled DISK (a `DiskName`) before it. SIGHUP
// takes it away, and writes what it served to SOCKET.json; SIGWINCH only writes that. SPEED and DEPTH, if they follow,
// set the pace of its clock and how many requests the HDD chooses among.

import { renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { type Clock, systemClock } from '../../src/base/async/clock.js';
import type { BlockDevice } from '../../src/base/io/block-device.js';
import { silentLog } from '../../src/base/log.js';
import { GIB } from '../../src/base/units.js';
import { openDevice } from '../../src/devices/local/open-device.js';
import { CLOUD_VOLUME, DEFAULT_HDD, type DiskModel } from '../../src/devices/model/disk-model.js';
import { ModelledDisk } from '../../src/devices/model/modelled-disk.js';
import { FuseServer } from '../../src/protocols/fuse/server.js';
import { NbdServer } from '../../src/protocols/nbd/server/server.js';

const HASTE = 10;
const ENDLESS_BYTES = 64 * GIB;

const [image, socket, name, kind, pace, depth] = process.argv.slice(2);
const speed = Number(pace ?? (kind === 'hastened-hdd' ? HASTE : 1));
const clock: Clock = {
  nowMs: () => systemClock.nowMs() * speed,
  after: (delayMs, callback) => systemClock.after(delayMs / speed, callback),
};
const backing = await openDevice(image);
// A real drive reorders its queue, which helps the bare disk most.
const hdd: DiskModel = { ...DEFAULT_HDD, scheduler: 'sptf', queueDepth: Number(depth ?? DEFAULT_HDD.queueDepth) };
const modelled = new ModelledDisk({ model: kind.endsWith('cloud') ? CLOUD_VOLUME : hdd, clock, backing });

function report(): void {
  writeFileSync(`${socket}.part`, JSON.stringify(modelled.usage));
  renameSync(`${socket}.part`, `${socket}.json`);
}

let current: BlockDevice = backing;
process.on('SIGUSR2', () => {
  current = modelled;
});
process.on('SIGHUP', () => {
  current = backing;
  report();
});
process.on('SIGWINCH', report);

/** An endless volume repeats the third quarter of its image, so that misses need no huge file to find real data. */
function imageOffsetOf(offsetBytes: number): number {
  const halfBytes = backing.sizeBytes / 2;
  return offsetBytes < backing.sizeBytes ? offsetBytes : halfBytes + (offsetBytes % (halfBytes / 2));
}

const device: BlockDevice = {
  sizeBytes: kind === 'endless-cloud' ? ENDLESS_BYTES : backing.sizeBytes,
  read: (offsetBytes, into) => current.read(imageOffsetOf(offsetBytes), into),
  write: (offsetBytes, data) => current.write(offsetBytes, data),
  writeZeroes: (offsetBytes, lengthBytes) => current.writeZeroes(offsetBytes, lengthBytes),
  trim: async () => {},
  // The model has no drive cache, and real syncs would disturb the SSD that it shares with the contenders.
  flush: async () => {},
  close: () => backing.close(),
};
const exports = [{ name, device, readOnly: false }];
// So that the bare disk can be mounted through the same front end as the daemon's volumes.
await new FuseServer(exports, silentLog).listen(join(dirname(socket), 'state'));
await new NbdServer({ exports, log: silentLog }).listenUnix(socket);
