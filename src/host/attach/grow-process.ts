import { messageOf } from '../../base/errors.js';
import { growNbdDevice } from './kernel-driver.js';
import { showVolume } from './loop-device.js';

const [device, sizeBytes] = process.argv.slice(2);
try {
  (device.startsWith('/dev/nbd') ? growNbdDevice : showVolume)(device, Number(sizeBytes));
} catch (error) {
  process.stderr.write(messageOf(error));
  process.exitCode = 1;
}
