import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { codeOf, IoError, messageOf, UserError } from '../base/errors.js';
import { packagePath } from '../base/files/package-path.js';
import { DAMAGE_REMEDY, isDamage } from './consistency.js';
import { FORMAT_VERSION, MappingDatabase } from './database.js';
import type { MappingKeeper, Opened } from './keeper.js';
import type { KeeperReply } from './keeper-thread.js';
import { recentPath } from './recent-format.js';
import { RecentLog } from './recent-log.js';
import { segmentCount } from './segment.js';
import type { Batch, Geometry, MappingStore } from './store.js';
import type { MappedBlocks } from './summary.js';

/** Calls the keeper on its own thread, so that a slow state disk never stalls a hit. */
class KeeperLink {
  private readonly worker: Worker;
  private readonly waiting: ((reply: KeeperReply) => void)[] = [];
  private death: KeeperReply | undefined;

  constructor(private readonly path: string) {
    this.worker = new Worker(packagePath('dist/mapping/keeper-thread.js'), {
      workerData: path,
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    });
    this.worker.on('message', (reply: KeeperReply) => this.waiting.shift()?.(reply));
    this.worker.on('error', (error: Error) => this.die(error.message));
    this.worker.on('exit', () => this.die('it is closed'));
  }

  call<Method extends keyof MappingKeeper>(
    method: Method,
    ...parameters: Parameters<MappingKeeper[Method]>
  ): Promise<ReturnType<MappingKeeper[Method]>> {
    return new Promise((resolve, reject) => {
      const settle = (reply: KeeperReply): void => {
        if ('result' in reply) resolve(reply.result as ReturnType<MappingKeeper[Method]>);
        else reject(mappingError(this.path, reply.code, reply.message));
      };
      if (this.death) return settle(this.death);
      this.waiting.push(settle);
      this.worker.postMessage([method, ...parameters]);
    });
  }

  async stop(): Promise<void> {
    if (!this.death) await Promise.all([once(this.worker, 'exit'), this.worker.terminate()]);
  }

  private die(message: string): void {
    this.death ??= { code: 'EIO', message };
    for (const settle of this.waiting.splice(0)) settle(this.death);
  }
}

function mappingError(path: string, code: string, message: string): Error {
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
  durableSequence: number;
  /** What a checkpoint found wrong with the stored mapping. The next start would refuse it. */
  damage: string | undefined;
  onDamage: (() => void) | undefined;
  private appendedSequence: number;
  private syncFailure: IoError | undefined;
  private lastSync: Promise<unknown> = Promise.resolve();
  private recent: RecentLog | undefined;

  private constructor(
    private readonly keeper: KeeperLink,
    private readonly opened: Opened,
    private readonly path: string,
  ) {
    this.geometry = opened.geometry;
    this.segments = segmentCount(opened.geometry);
    this.durableSequence = this.appendedSequence = opened.sequence;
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
    const keeper = new KeeperLink(path);
    try {
      return new SqliteStore(keeper, await keeper.call('describe'), path);
    } catch (error) {
      await keeper.stop();
      throw asUserError(error);
    }
  }

  metadata(key: string): string | undefined {
    return this.opened.metadata.get(key);
  }

  /** Durable once it resolves, with every batch before it. */
  async setMetadata(key: string, value: string | undefined): Promise<void> {
    if (this.syncFailure) throw this.syncFailure;
    await this.recent?.storeAll();
    await this.keeper.call('writeMetadata', key, value);
    if (value === undefined) this.opened.metadata.delete(key);
    else this.opened.metadata.set(key, value);
  }

  summarize(): Promise<Map<number, MappedBlocks>> {
    return this.keeper.call('summarize').catch(throwUserError);
  }

  readTail(): Promise<Batch[]> {
    return this.keeper.call('readTail').catch(throwUserError);
  }

  readSegment(index: number): Promise<Uint8Array> {
    return this.keeper.call('readSegment', index).catch(throwUserError);
  }

  async append(batch: Batch): Promise<void> {
    await (this.recent ?? (await this.beginRecent())).append(batch);
    this.appendedSequence = batch.sequence;
  }

  /** One at a time: the kernel reports a write-back error to only one of two concurrent syncs. */
  sync(): Promise<void> {
    const synced = this.lastSync.then(() => this.syncLog());
    this.lastSync = synced.catch(() => {});
    return synced;
  }

  async resolveTail(rewritten: readonly Batch[], seal: Batch): Promise<void> {
    try {
      await this.keeper.call('resolveTail', rewritten, seal);
      this.durableSequence = this.appendedSequence = seal.sequence;
      if (!this.recent) await this.beginRecent();
    } catch (error) {
      throw asUserError(error);
    }
  }

  async close(): Promise<void> {
    try {
      await this.lastSync;
      // If this fails, the next start finds the batches in their file.
      await this.recent
        ?.storeAll()
        .then(() => this.keeper.call('endRecent'))
        .catch(() => {});
      await this.keeper.call('close');
    } finally {
      await Promise.all([this.recent?.close(), this.keeper.stop()]);
    }
  }

  private async beginRecent(): Promise<RecentLog> {
    const { keeper } = this;
    const store = async (entries: Uint8Array): Promise<void> => {
      const damage = await keeper.call('storeRecent', entries);
      if (damage === this.damage) return;
      this.damage = damage;
      this.onDamage?.();
    };
    this.recent = await RecentLog.open(recentPath(this.path), await keeper.call('beginRecent'), store);
    return this.recent;
  }

  private async syncLog(): Promise<void> {
    if (this.syncFailure) throw this.syncFailure;
    const sequence = this.appendedSequence;
    try {
      await this.recent?.sync();
    } catch (error) {
      this.syncFailure = new IoError('EIO', `the mapping's disk, which failed a sync: ${messageOf(error)}`);
      throw this.syncFailure;
    }
    this.durableSequence = sequence;
  }
}
