import { constants } from 'node:fs';
import { type FileHandle, open, realpath, stat, statfs } from 'node:fs/promises';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { ioBuffers } from '../../base/memory/buffer-pool.js';
import { native, nativeProblem } from '../../base/system/native.js';
import { KIB, SECTOR_BYTES } from '../../base/units.js';
import { tryLock } from './file-lock.js';
import { blockAttribute, isPlainDisk, kernelIsAtLeast, loopDevicesOn } from './sysfs.js';

const TMPFS_MAGIC = 0x01021994;
const FUSE_MAGIC = 0x65735546;
const LARGEST_SECTOR_BYTES = 64 * KIB;
const USUAL_PHYSICAL_SECTOR_BYTES = 4 * KIB;

/** An open file or block device, and what the kernel says of it. */
export interface DeviceFile {
  readonly handle: FileHandle;
  readonly kind: 'file' | 'block-device';
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly physicalSectorBytes: number;
  readonly onFuse: boolean;
  /** The kernel refuses a read that it cannot take at once, if asked to. */
  readonly neverBlocksReads: boolean;
  /** Why it goes through the page cache. Absent with direct I/O. */
  readonly whyBuffered?: string;
}

export async function openDeviceFile(path: string, readOnly: boolean, exclusive: boolean): Promise<DeviceFile> {
  let handle: FileHandle | undefined;
  try {
    const status = await stat(path, { bigint: true });
    if (!status.isFile() && !status.isBlockDevice()) {
      throw new UserError(`${path} is neither a file nor a block device.`, 'Give the path of a disk or an image file.');
    }
    const isFile = status.isFile();
    const filesystem = isFile ? (await statfs(path)).type : undefined;
    // O_EXCL is the claim that mounting takes. A flock on top would only collide with udev, which takes one to probe.
    const flags = (readOnly ? constants.O_RDONLY : constants.O_RDWR) | (exclusive && !isFile ? constants.O_EXCL : 0);

    // Recent kernels accept O_DIRECT on tmpfs and ignore it.
    handle = filesystem === TMPFS_MAGIC ? undefined : await openDirect(path, flags);
    const deviceNumber = isFile ? status.dev : status.rdev;
    let sectorBytes = handle && (await sectorBytesOf(handle, deviceNumber));
    let whyBuffered = sectorBytes ? undefined : 'its filesystem has no direct I/O';
    let sizeBytes = Number(status.size) - (Number(status.size) % SECTOR_BYTES);
    if (sectorBytes && sizeBytes % sectorBytes !== 0) {
      whyBuffered = `its size is not a multiple of its disk's ${sectorBytes}-byte sectors`;
    }
    if (!handle || !sectorBytes || whyBuffered) {
      await handle?.close();
      handle = await open(path, flags);
      sectorBytes = SECTOR_BYTES;
    }

    if (!isFile) sizeBytes = blockDeviceBytes(path, handle, status.rdev);
    if (!isFile && !readOnly && blockAttribute(status.rdev, 'ro')) throw explain(path, { code: 'EROFS' });
    if (isFile && exclusive) await claimFile(path, handle);
    const kind = isFile ? 'file' : 'block-device';
    const physicalSectorBytes = Math.max(
      blockAttribute(deviceNumber, 'queue/physical_block_size') ?? USUAL_PHYSICAL_SECTOR_BYTES,
      // The page cache writes whole blocks of the filesystem.
      whyBuffered ? USUAL_PHYSICAL_SECTOR_BYTES : sectorBytes,
    );
    return {
      handle,
      kind,
      sizeBytes,
      sectorBytes,
      physicalSectorBytes,
      neverBlocksReads: !isFile && !whyBuffered && kernelIsAtLeast(6, 3) && isPlainDisk(deviceNumber),
      onFuse: filesystem === FUSE_MAGIC,
      whyBuffered,
    };
  } catch (error) {
    await handle?.close();
    throw error instanceof UserError ? error : explain(path, error);
  }
}

async function openDirect(path: string, flags: number): Promise<FileHandle | undefined> {
  try {
    return await open(path, flags | constants.O_DIRECT);
  } catch (error) {
    if (codeOf(error) === 'EINVAL') return undefined;
    throw error;
  }
}

/** Undefined if no direct read works. Trying comes last, as a read from a hole succeeds at any alignment. */
async function sectorBytesOf(handle: FileHandle, deviceNumber: bigint): Promise<number | undefined> {
  const stated = native?.sectorBytes(handle.fd) || blockAttribute(deviceNumber, 'queue/logical_block_size');
  if (stated) return Math.max(stated, SECTOR_BYTES);
  const buffer = ioBuffers.take(LARGEST_SECTOR_BYTES);
  try {
    for (let bytes = SECTOR_BYTES; bytes <= LARGEST_SECTOR_BYTES; bytes *= 2) {
      const failure = await handle.read(buffer, 0, bytes, 0).then(() => undefined, codeOf);
      if (failure !== 'EINVAL') return bytes;
    }
    return undefined;
  } finally {
    ioBuffers.give(buffer);
  }
}

function blockDeviceBytes(path: string, handle: FileHandle, deviceNumber: bigint): number {
  if (native) return native.blockDeviceBytes(handle.fd);
  const sectors = blockAttribute(deviceNumber, 'size');
  if (sectors !== undefined) return sectors * SECTOR_BYTES;
  throw new UserError(
    `The size of ${path} is unknown: /sys does not list it, and ${nativeProblem}.`,
    'Mount /sys, or build the native addon.',
  );
}

async function claimFile(path: string, handle: FileHandle): Promise<void> {
  if (!tryLock(handle.fd)) {
    throw new UserError(
      `${path} is in use: another Thermocline or another program has locked it, or it is named twice.`,
      'Stop its other user first. `lslocks` shows who holds it.',
    );
  }
  const [loopDevice] = loopDevicesOn(await realpath(path));
  if (loopDevice) {
    throw new UserError(
      `${path} is in use: it is attached to /dev/${loopDevice}, and may be mounted.`,
      `Unmount it and run \`losetup -d /dev/${loopDevice}\` first.`,
    );
  }
}

function explain(path: string, error: unknown): UserError {
  switch (codeOf(error)) {
    case 'ENOENT':
    case 'ENOTDIR':
      return new UserError(`${path} does not exist.`, 'Check the path, and that the disk is connected.');
    case 'EACCES':
    case 'EPERM':
      return new UserError(
        `Permission to open ${path} was denied.`,
        'Run as a user who may read and write it. For a disk, that is root or a member of the group "disk".',
      );
    case 'EBUSY':
      return new UserError(
        `${path} is in use: it or a partition of it is mounted, or belongs to LVM, RAID, swap or another Thermocline.`,
        'Unmount it or stop its other user first. `lsblk` shows what is on it.',
      );
    case 'EROFS':
      return new UserError(`${path} is read-only.`, 'Make it writable, or use another device.');
    default:
      return new UserError(`Cannot open ${path}: ${messageOf(error)}.`, 'Check the device and the kernel log.');
  }
}
