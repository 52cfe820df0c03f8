import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { assert } from '../base/assert.js';
import { codeOf, IoError, messageOf, UserError } from '../base/errors.js';
import { packagePath } from '../base/files/package-path.js';
import { DAMAGE_REMEDY, isDamage } from './consistency.js';
import { COPY_BYTES, CopyFile, copyPath, pageCacheIdOf } from './copy-file.js';
import { FORMAT_VERSION, MappingDatabase } from './database.js';
import { segmentCount } from './segment.js';
import type { WorkerReply } from './sqlite-thread.js';
import type { SqliteWorker, StoredState } from './sqlite-worker.js';
import type { Geometry, JournalBatch, MappingStore, OpenRun } from './store.js';
import type { MappedBlocks } from './summary.js';

/** Calls the worker on its own thread, so that a slow state disk never stalls a hit. */
class WorkerClient {
  private readonly thread: Worker;
  private readonly waiting: ((reply: WorkerReply) => void)[] = [];
  private death: WorkerReply | undefined;

  constructor(private readonly path: string) {
    this.thread = new Worker(packagePath('dist/mapping/sqlite-thread.js'), {
      workerData: path,
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    });
    this.thread.on('message', (reply: WorkerReply) => this.waiting.shift()?.(reply));
    this.thread.on('error', (error: Error) => this.die(error.message));
    this.thread.on('exit', () => this.die('it is closed'));
  }

  call<Method extends keyof SqliteWorker>(
    method: Method,
    ...parameters: Parameters<SqliteWorker[Method]>
  ): Promise<ReturnType<SqliteWorker[Method]>> {
    return new Promise((resolve, reject) => {
      const settle = (reply: WorkerReply): void => {
        if ('result' in reply) resolve(reply.result as ReturnType<SqliteWorker[Method]>);
        else reject(mappingError(this.path, reply.code, reply.message));
      };
      if (this.death) return settle(this.death);
      this.waiting.push(settle);
      this.thread.postMessage([method, ...parameters]);
    });
  }

  async stop(): Promise<void> {
    if (!this.death) await Promise.all([once(this.thread, 'exit'), this.thread.terminate()]);
  }

  private die(message: string): void {
    this.death ??= { code: 'EIO', message };
    for (const settle of this.waiting.splice(0)) settle(this.death);
  }
}

function mappingError(path: string, code: string | undefined, message: string): Error {
  if (code === undefined) return new Error(`the mapping ${path}: ${message}`);
  if (code === 'NEWER') {
    return new UserError(
      `The mapping ${path} has ${message}, and this release reads up to version ${FORMAT_VERSION}.`,
      'Use the newer release of Thermocline that wrote it.',
    );
  }
  if (isDamage(code)) {
    return new UserError(`The mapping ${path} is damaged: ${message}.`, DAMAGE_REMEDY);
  }
  if (code.startsWith('SQLITE_BUSY')) {
    return new UserError(`The mapping ${path} is in use by another process.`, 'Stop that process and try again.');
  }
  return new IoError(
    ['SQLITE_FULL', 'ENOSPC', 'EDQUOT'].includes(code) ? 'ENOSPC' : 'EIO',
    `the mapping ${path}: ${message}`,
  );
}

function asUserError(error: unknown): UserError {
  if (error instanceof UserError) return error;
  const remedy =
    codeOf(error) === 'ENOSPC'
      ? 'Free some space on the disk that holds state_dir, without deleting anything in that folder.'
      : 'Check that the disk that holds state_dir works, has free space and is writable by this user.';
  return new UserError(`Cannot use ${messageOf(error)}.`, remedy);
}

function throwUserError(error: unknown): never {
  throw asUserError(error);
}

/** The mapping in an SQLite file, with a small key-value table for the layers above. */
export class SqliteStore implements MappingStore {
  readonly geometry: Geometry;
  readonly segments: number;
  readonly copyBytes = COPY_BYTES;
  readonly pageCacheId: string;
  /** Where the journal ends in SQLite. */
  storedSequence: number;
  /** What a checkpoint found wrong with the stored mapping. The next start would refuse it. */
  damage: string | undefined;
  onDamage: (() => void) | undefined;
  /** Why `readCopy` found nothing. */
  copyProblem: string | undefined;
  private run: OpenRun | undefined;
  private copy: CopyFile | undefined;

  private constructor(
    private readonly worker: WorkerClient,
    private readonly opened: StoredState,
    private readonly path: string,
  ) {
    this.geometry = opened.geometry;
    this.segments = segmentCount(opened.geometry);
    this.storedSequence = opened.sequence;
    this.run = opened.run;
    this.pageCacheId = pageCacheIdOf(path);
  }

  static create(path: string, geometry: Geometry, metadata: Record<string, string>): void {
    try {
      MappingDatabase.create(path, geometry, metadata);
    } catch (error) {
      throw asUserError(mappingError(path, codeOf(error) ?? 'EIO', messageOf(error)));
    }
  }

  static async open(path: string): Promise<SqliteStore> {
    if (!existsSync(path)) throw mappingError(path, 'DAMAGED', 'the file is missing');
    const worker = new WorkerClient(path);
    try {
      return new SqliteStore(worker, await worker.call('describe'), path);
    } catch (error) {
      await worker.stop();
      throw asUserError(error);
    }
  }

  metadata(key: string): string | undefined {
    return this.opened.metadata.get(key);
  }

  /** Durable once it resolves. */
  async setMetadata(key: string, value: string | undefined): Promise<void> {
    await this.worker.call('writeMetadata', key, value);
    if (value === undefined) this.opened.metadata.delete(key);
    else this.opened.metadata.set(key, value);
  }

  summarize(): Promise<Map<number, MappedBlocks>> {
    return this.worker.call('summarize').catch(throwUserError);
  }

  readTail(): Promise<JournalBatch[]> {
    return this.worker.call('readTail').catch(throwUserError);
  }

  readSegment(index: number): Promise<Uint8Array> {
    return this.worker.call('readSegment', index).catch(throwUserError);
  }

  readState(): { sequence: number; run: OpenRun | undefined } {
    return { sequence: this.storedSequence, run: this.run };
  }

  readCopy(): Promise<Uint8Array | undefined> {
    return CopyFile.read(copyPath(this.path)).catch((error) => {
      this.copyProblem = messageOf(error);
      return undefined;
    });
  }

  writeCopy(offsetBytes: number, bytes: Uint8Array): Promise<void> {
    assert(this.copy, 'the copy is written only after a save with a new run');
    return this.copy.write(offsetBytes, bytes);
  }

  async save(batches: readonly JournalBatch[], run: OpenRun | undefined): Promise<void> {
    const isRecovering = this.copy === undefined;
    const beginsRun = run !== undefined && run.salt !== this.run?.salt;
    try {
      const damage = await this.worker.call('save', batches, run, isRecovering);
      this.storedSequence = Math.max(this.storedSequence, batches.at(-1)?.sequence ?? 0);
      this.run = run;
      // Only now, because until the save a missing file was evidence for recovery.
      if (beginsRun) this.copy ??= await CopyFile.open(copyPath(this.path));
      if (damage === this.damage) return;
      this.damage = damage;
    } catch (error) {
      throw isRecovering ? asUserError(error) : error;
    }
    this.onDamage?.();
  }

  async close(): Promise<void> {
    try {
      await this.worker.call('close');
    } finally {
      await Promise.all([this.copy?.close(), this.worker.stop()]);
    }
  }
}
