import { workerData } from 'node:worker_threads';
import { growLoopDevice } from './fuse-driver.js';
import type { Growth } from './grow.js';
import { growNbdDevice } from './kernel-driver.js';

const { device, sizeBytes } = workerData as Growth;
(device.startsWith('/dev/nbd') ? growNbdDevice : growLoopDevice)(device, sizeBytes);
