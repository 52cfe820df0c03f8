import { constants } from 'node:os';
import { Piscina } from 'piscina';
import { IoError } from '../../base/errors.js';
import { packagePath } from '../../base/files/package-path.js';
import { type IoQueue, ioFailure } from './io-queue.js';
import type { IoResult, IoTask } from './io-worker.js';

const MAX_THREADS = 4;

export interface WorkerOptions {
  readonly fd: number;
  readonly path: string;
  /** Each write finishes before the next starts. */
  readonly writesOneByOne: boolean;
}

/** Blocking I/O on the device's own worker threads: in libuv's shared pool, a slow disk would stall the others. */
export class WorkerQueue implements IoQueue {
  private readonly pool = new Piscina<IoTask, IoResult>({
    filename: packagePath('dist/devices/local/io-worker.js'),
    minThreads: 1,
    maxThreads: MAX_THREADS,
    idleTimeout: 60_000,
    recordTiming: false,
  });
  private readonly running = new Set<Promise<IoResult>>();
  private lastWrite: Promise<unknown> = Promise.resolve();

  constructor(private readonly options: WorkerOptions) {}

  async transfer(isWrite: boolean, offsetBytes: number, buffer: Uint8Array): Promise<void> {
    if (!isWrite) return buffer.set((await this.run('read', offsetBytes, buffer.length)).data as Uint8Array);
    // Sending a view would copy the whole slab under it.
    const write = (): Promise<IoResult> => this.run('write', offsetBytes, buffer.length, new Uint8Array(buffer));
    this.lastWrite = this.options.writesOneByOne ? this.lastWrite.then(write, write) : write();
    await this.lastWrite;
  }

  async sync(): Promise<void> {
    await this.run('sync', 0, 0);
  }

  zero(): Promise<void> {
    return Promise.reject(new IoError('ENOTSUP', 'Zeroing a range needs the native addon'));
  }

  discard(): Promise<void> {
    return Promise.reject(new IoError('ENOTSUP', 'Discarding a range needs the native addon'));
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.lastWrite, ...this.running]);
    await this.pool.destroy();
  }

  private async run(
    verb: IoTask['verb'],
    offsetBytes: number,
    lengthBytes: number,
    data?: Uint8Array<ArrayBuffer>,
  ): Promise<IoResult> {
    const task = { verb, fd: this.options.fd, offsetBytes, lengthBytes, data };
    const running = this.pool
      .run(task, { transferList: data && [data.buffer] })
      .catch((): IoResult => ({ errno: -constants.errno.EIO }));
    this.running.add(running);
    const result = await running;
    this.running.delete(running);
    if (result.errno) throw ioFailure(result.errno, verb, this.options.path, offsetBytes, lengthBytes);
    return result;
  }
}
