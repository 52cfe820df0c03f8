// Serves IMAGE on SOCKET as the export NAME, as the simulator's default disk. SIGUSR2 puts its busy time in REPORT.
// Its clock runs SPEED times as fast as the real one.
// It has a process of its own, because the benchmark makes blocking calls on files that lie on this disk.
import { writeFileSync } from 'node:fs';
import { type Clock, systemClock } from '../src/base/async/clock.js';
import { silentLog } from '../src/base/log.js';
import { openDevice } from '../src/devices/local/open-device.js';
import { DEFAULT_HDD } from '../src/devices/model/disk-model.js';
import { ModelledDisk } from '../src/devices/model/modelled-disk.js';
import { NbdServer } from '../src/protocols/nbd/server/server.js';

const [image, socket, name, report, pace] = process.argv.slice(2);
const speed = Number(pace);
const clock: Clock = {
  nowMs: () => systemClock.nowMs() * speed,
  after: (delayMs, callback) => systemClock.after(delayMs / speed, callback),
};
const device = new ModelledDisk({ model: DEFAULT_HDD, clock, backing: await openDevice(image) });
process.on('SIGUSR2', () => writeFileSync(report, String(device.usage.busyMs)));
await new NbdServer({ exports: [{ name, device, readOnly: false }], log: silentLog }).listenUnix(socket);
