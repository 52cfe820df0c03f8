// Serves IMAGE on SOCKET as the export NAME. SIGUSR2 puts the modelled DISK (a `DiskName`) before it. SIGHUP
// takes it away, and writes what it served to SOCKET.json.

import { renameSync, writeFileSync } from 'node:fs';
import type { BlockDevice } from '../../src/base/block-device.js';
import { type Clock, systemClock } from '../../src/base/clock.js';
import { silentLog } from '../../src/base/log.js';
import { openDevice } from '../../src/devices/local/open-device.js';
import { CLOUD_VOLUME, DEFAULT_HDD, type DiskModel } from '../../src/devices/model/disk-model.js';
import { ModelledDisk } from '../../src/devices/model/modelled-disk.js';
import { NbdServer } from '../../src/protocols/nbd/server/server.js';

const HASTE = 10;
const hastenedClock: Clock = {
  nowMs: () => systemClock.nowMs() * HASTE,
  after: (delayMs, callback) => systemClock.after(delayMs / HASTE, callback),
};

const [image, socket, name, kind] = process.argv.slice(2);
const backing = await openDevice(image);
// A real drive reorders its queue, which helps the bare disk most.
const model: DiskModel = kind === 'cloud' ? CLOUD_VOLUME : { ...DEFAULT_HDD, scheduler: 'sptf' };
const modelled = new ModelledDisk({ model, clock: kind === 'hastened-hdd' ? hastenedClock : systemClock, backing });
let current: BlockDevice = backing;
process.on('SIGUSR2', () => {
  current = modelled;
});
process.on('SIGHUP', () => {
  current = backing;
  writeFileSync(`${socket}.part`, JSON.stringify(modelled.usage));
  renameSync(`${socket}.part`, `${socket}.json`);
});

const device: BlockDevice = {
  sizeBytes: backing.sizeBytes,
  read: (offsetBytes, into) => current.read(offsetBytes, into),
  write: (offsetBytes, data) => current.write(offsetBytes, data),
  writeZeroes: (offsetBytes, lengthBytes) => current.writeZeroes(offsetBytes, lengthBytes),
  trim: async () => {},
  // The model has no drive cache, and real syncs would disturb the SSD that it shares with the contenders.
  flush: async () => {},
  close: () => backing.close(),
};
await new NbdServer({ exports: [{ name, device, readOnly: false }], log: silentLog }).listenUnix(socket);
