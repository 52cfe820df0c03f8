import { messageOf } from '../../base/errors.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { native, nativeProblem } from '../../base/system/native.js';
import { withSmallSectors } from '../large-sector-device.js';
import { AioQueue } from './aio-queue.js';
import { type DeviceFile, openDeviceFile } from './device-file.js';
import { type IoQueue, withReadsApart } from './io-queue.js';
import { QueuedDevice } from './queued-device.js';

export interface OpenOptions {
  readonly readOnly?: boolean;
  /** Refuses a device that is mounted or in use, and keeps others out until it is closed. */
  readonly exclusive?: boolean;
  /**
   * A volume, the default, gets its requests in the order they were made.
   * A cache's reads never wait behind its writes, and it is never trimmed.
   */
  readonly role?: 'volume' | 'cache';
}

export interface DeviceInfo {
  readonly path: string;
  readonly kind: DeviceFile['kind'];
  readonly io: 'aio' | 'workers';
  readonly direct: boolean;
  /** The device's own. Requests need only be aligned to 512 bytes. */
  readonly sectorBytes: number;
  /** The least that the device, or the one under the file, writes at once. 4096 if the kernel does not say. */
  readonly physicalSectorBytes: number;
  /** For the operator: why the device is not on direct, asynchronous I/O. */
  readonly note?: string;
}

export type OpenDevice = BlockDevice & { readonly info: DeviceInfo };

/** Opens a file or block device with a queue of its own. Rejects with a `UserError`. */
export async function openDevice(path: string, options: OpenOptions = {}): Promise<OpenDevice> {
  const { readOnly = false, exclusive = false, role = 'volume' } = options;
  const file = await openDeviceFile(path, readOnly, exclusive);
  const { kind, sizeBytes, sectorBytes, physicalSectorBytes, whyBuffered } = file;
  const { queue, whyWorkers } = await (role === 'volume' ? openQueue(path, file, true) : openCacheQueues(path, file));
  const release = (): Promise<void> => file.handle.close();
  const device = new QueuedDevice(queue, { path, sizeBytes, readOnly, passesTrim: role === 'volume', release });
  const notes = [
    whyBuffered && `uses the page cache, as ${whyBuffered}`,
    whyWorkers && `uses worker threads, which are slower, as ${whyWorkers}`,
  ];
  const note = notes.filter(Boolean).join('; ') || undefined;
  const io = whyWorkers ? 'workers' : 'aio';
  const info: DeviceInfo = { path, kind, io, direct: !whyBuffered, sectorBytes, physicalSectorBytes, note };
  return Object.assign(withSmallSectors(device, sectorBytes), { info });
}

interface OpenQueue {
  readonly queue: IoQueue;
  readonly whyWorkers?: string;
}

async function openCacheQueues(path: string, file: DeviceFile): Promise<OpenQueue> {
  const [reads, others] = [await openQueue(path, file, false), await openQueue(path, file, false)];
  return { queue: withReadsApart(reads.queue, others.queue), whyWorkers: reads.whyWorkers ?? others.whyWorkers };
}

async function openQueue(path: string, file: DeviceFile, keepsOrder: boolean): Promise<OpenQueue> {
  const { fd } = file.handle;
  let whyWorkers = nativeProblem;
  if (native) {
    try {
      const queue = new AioQueue(native, {
        fd,
        path,
        alignmentBytes: file.sectorBytes,
        readsInline: !keepsOrder && file.neverBlocksReads,
        // A FUSE server's threads would shuffle a sorted batch.
        writesOneByOne: keepsOrder && file.onFuse,
      });
      return { queue };
    } catch (error) {
      whyWorkers = `the kernel refused asynchronous I/O (${messageOf(error)}; see fs.aio-max-nr)`;
    }
  }
  const { WorkerQueue } = await import('./worker-queue.js');
  return { queue: new WorkerQueue({ fd, path, writesOneByOne: keepsOrder }), whyWorkers };
}
