import { createRequire } from 'node:module';
import { codeOf, messageOf } from '../errors.js';
import { packagePath } from '../files/package-path.js';

/** A run of a file's bytes and its place on the filesystem's device. */
export interface FileExtent {
  readonly logicalBytes: number;
  readonly physicalBytes: number;
  readonly lengthBytes: number;
  /** The FIEMAP_EXTENT_* bits of linux/fiemap.h. */
  readonly flags: number;
}

export type QueueHandle = { readonly __brand: 'QueueHandle' };

export type WatcherHandle = { readonly __brand: 'WatcherHandle' };

export type CodecHandle = { readonly __brand: 'CodecHandle' };

/** The C addon. A failed call throws an Error whose `code` is the errno's name. */
export interface Native {
  /** Slower than zlib's unless `hasCrcInstructions`. */
  crc32(bytes: Uint8Array): number;
  hasCrcInstructions(): boolean;
  /** Takes an exclusive lock that lasts until the file is closed. False if another holds one. */
  flock(fd: number): boolean;
  /** Marks this thread, Node's file threads and any later ones as part of the I/O path. False without CAP_SYS_RESOURCE. */
  setIoFlusher(): boolean;
  /** FIEMAP, without syncing the file first. */
  fileExtents(fd: number): FileExtent[];
  blockDeviceBytes(fd: number): number;
  /** Makes a loop device show the first bytes of its file, with their partitions. It waits for the device's requests. */
  setLoopSize(fd: number, sizeBytes: number): void;
  /** BLKZEROOUT of the device's first bytes. */
  zeroBlockDevice(fd: number, lengthBytes: number): void;
  /** The alignment that direct I/O needs, or 0 if the kernel does not say. */
  sectorBytes(fd: number): number;
  /** Reserves the file's first bytes. False if the filesystem cannot. */
  allocate(fd: number, lengthBytes: number): boolean;
  /** Asks for transparent huge pages. False if the kernel has none. */
  preferHugePages(memory: ArrayBufferLike): boolean;
  /** SO_SNDBUF, which the kernel caps at net.core.wmem_max and then doubles. */
  setSendBuffer(fd: number, bytes: number): boolean;
  /** The descriptor of a new generic netlink socket. */
  openGenericNetlink(): number;
  /** Serves `BusyPoller`, which describes it. */
  stayAwake(watchMs: number): number;

  /** These four serve `AioQueue`, which describes the tables. */
  openQueue(
    fd: number,
    writesOneByOne: boolean,
    submissions: Float64Array,
    completions: Float64Array,
    onCompletions: (count: number) => void,
    readsInline: boolean,
  ): QueueHandle;
  /** The thread that takes them watches for more for `watchMs` before it sleeps. */
  submit(queue: QueueHandle, count: number, watchMs: number): void;
  closeQueue(queue: QueueHandle): void;
  addressOf(buffer: ArrayBufferLike): number;

  /** These two return the count of bytes or a negated errno, because an exception costs more than the call. */
  fuseRead(fd: number, into: Uint8Array): number;
  fuseWrite(fd: number, header: Uint8Array, body: Uint8Array): number;
  /** The descriptor of a new memfd, with its pages allocated. */
  createSharedMemory(sizeBytes: number): number;
  mapSharedMemory(fd: number): ArrayBuffer;
  /** Reads one byte from a Unix socket, and returns the descriptors that came with it. Undefined if none has come. */
  receiveDescriptors(fd: number): number[] | undefined;
  /** Makes `fd` non-blocking. While the watcher is enabled, `onReadable` is called whenever there is input. */
  openWatcher(fd: number, onReadable: () => void): WatcherHandle;
  enableWatcher(watcher: WatcherHandle, enabled: boolean): void;
  /** The descriptor stays open, and the handle must not be used again. */
  closeWatcher(watcher: WatcherHandle): void;

  /** These three serve `NativeZstd`. There is no codec without the system's zstd. */
  openCodec(threads: number, completions: Int32Array, onCompletions: (count: number) => void): CodecHandle | undefined;
  runCodec(codec: CodecHandle, kind: number, from: Uint8Array, into: Uint8Array): number;
  /** False if no thread could be started. */
  submitToCodec(codec: CodecHandle, kind: number, from: Uint8Array, into: Uint8Array, job: number): boolean;
}

/** A function that changes its meaning changes its name too, so that an older build is recognised. */
const FUNCTIONS: Record<keyof Native, true> = {
  crc32: true,
  hasCrcInstructions: true,
  flock: true,
  setIoFlusher: true,
  fileExtents: true,
  blockDeviceBytes: true,
  setLoopSize: true,
  zeroBlockDevice: true,
  fuseRead: true,
  fuseWrite: true,
  createSharedMemory: true,
  mapSharedMemory: true,
  receiveDescriptors: true,
  openWatcher: true,
  enableWatcher: true,
  closeWatcher: true,
  sectorBytes: true,
  allocate: true,
  preferHugePages: true,
  setSendBuffer: true,
  openGenericNetlink: true,
  stayAwake: true,
  openQueue: true,
  submit: true,
  closeQueue: true,
  addressOf: true,
  openCodec: true,
  runCodec: true,
  submitToCodec: true,
};

function load(): { addon?: Native; problem?: string } {
  if (process.env.THERMOCLINE_NO_ADDON) return { problem: 'THERMOCLINE_NO_ADDON is set' };
  try {
    const addon: Native = createRequire(import.meta.url)(packagePath('build/Release/thermocline.node'));
    return Object.keys(FUNCTIONS).every((name) => name in addon)
      ? { addon }
      : { problem: `the native addon is from another version: run \`npm run install\` in ${packagePath('.')}` };
  } catch (error) {
    return codeOf(error) === 'MODULE_NOT_FOUND'
      ? { problem: `the native addon is not built: run \`npm run install\` in ${packagePath('.')} to see why` }
      : { problem: `the native addon does not load: ${messageOf(error)}` };
  }
}

/** `native` is undefined without the addon, and `nativeProblem` then says why. */
export const { addon: native, problem: nativeProblem } = load();
