import { SingleFlight } from '../../base/async/single-flight.js';
import { withTimeout } from '../../base/async/timeout.js';
import { IoError, messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { SECTOR_BYTES } from '../../base/units.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { Settings } from '../../cache/core/settings.js';
import type { Engine } from '../../cache/engine.js';
import type { Config } from '../../config/schema.js';
import { noAnswer } from '../../devices/fenced-device.js';
import type { ReadableDevice } from '../../devices/revalidator.js';
import { copyPath } from '../../mapping/copy-file.js';
import { LOG_LIMIT_BYTES } from '../../mapping/database.js';
import { type FileFault, statIfPresent, WatchedFile } from '../health/watched-file.js';
import { startsLikeCache } from '../ssd/header.js';
import { mappingPath } from '../state/mapping-file.js';
import type { OpenVolume, VolumeSet } from '../volumes/volume-set.js';
import { layersOf } from './device-users.js';

const CHECK_EVERY_MS = 1000;
/** A filesystem that hangs must not hold up a stop. */
const CHECK_TIMEOUT_MS = 5000;

/** A stop or a drain whose data is not where the next start will look for it. */
export class FileLostError extends UserError {}

type FileAlarm = Alarm & { readonly remedy: string };

interface MonitoredFile {
  readonly file: WatchedFile;
  readonly role: 'cache' | 'mapping' | 'volume';
  readonly volume?: OpenVolume;
  fault?: FileFault;
}

function remedyFor({ file, role, volume, fault }: MonitoredFile): string {
  if (volume && fault === 'moved') return "Move it back, or correct the volume's path before the next start.";
  if (volume && fault === 'cut short') {
    return 'It is neither read nor written. Stop the database, and see docs/recovery.md#a-file-is-deleted.';
  }
  if (volume) {
    return (
      `Writes to it fail. Its data lasts only while this process runs: save it first, with \`cp ${file.heldPath} ` +
      'NEW_FILE`, and see docs/recovery.md#a-file-is-deleted.'
    );
  }
  const next =
    role === 'cache'
      ? '`thermocline reload` to make a new cache'
      : 'stop the daemon and run `thermocline init --force`';
  return `The cache has switched to write-through. Run \`thermocline drain\`, and then ${next}.`;
}

function alarmOf(monitored: MonitoredFile): FileAlarm {
  const { file, role, volume, fault } = monitored;
  const owner = volume ? `volume "${volume.name}"` : `the ${role}`;
  const message = `${file.path}, which holds ${owner}, was ${fault} while in use.`;
  return { kind: 'file_lost', volume: volume?.name, message, remedy: remedyFor(monitored) };
}

/**
 * I/O to a deleted file goes on working, and its data is gone at the next start. So when any file of an open cache is
 * lost, the cache stops taking dirty writes and writes back what it holds. A lost volume takes no more writes, which
 * keeps its dirty data in the cache.
 */
export class FileMonitor {
  private readonly files: MonitoredFile[] = [];
  private readonly checking = new SingleFlight(() => this.checkAll());
  private readonly checkingHeader = new SingleFlight(() => this.checkHeader());
  private timer?: NodeJS.Timeout;
  private settings: Settings;
  private headerCheckedAtMs = 0;

  constructor(
    private readonly config: Config,
    private readonly engine: Engine,
    private readonly volumes: VolumeSet,
    private readonly ssd: ReadableDevice | undefined,
    private readonly log: Log,
  ) {
    this.settings = config.cache.settings;
  }

  async start(): Promise<void> {
    const { config } = this;
    const watch = async (path: string, use: Omit<MonitoredFile, 'file'>, shrinksToBytes?: number): Promise<void> => {
      this.files.push({ file: await WatchedFile.open(path, shrinksToBytes), ...use });
    };
    for (const path of this.ssd ? layersOf(config.cache.path) : []) await watch(path, { role: 'cache' });
    const mapping = mappingPath(config);
    for (const [path, shrinksToBytes] of [
      [mapping, Number.POSITIVE_INFINITY],
      [copyPath(mapping), Number.POSITIVE_INFINITY],
      [`${mapping}-wal`, LOG_LIMIT_BYTES],
    ] as const) {
      if (await statIfPresent(path)) await watch(path, { role: 'mapping' }, shrinksToBytes);
    }
    for (const volume of this.volumes.open) {
      for (const path of layersOf(volume.config.path)) await watch(path, { role: 'volume', volume });
    }
    this.timer = setInterval(
      () => void this.checking.run().then(() => this.checkingHeader.run()),
      CHECK_EVERY_MS,
    ).unref();
  }

  /** One for the cache, one for the mapping and one for each volume at most. */
  alarms(): FileAlarm[] {
    return this.faulty().map(alarmOf);
  }

  /** While it is raised, the cache could not be opened again. */
  get stateAlarm(): Alarm | undefined {
    return this.faulty()
      .filter(({ role }) => role === 'mapping')
      .map(alarmOf)[0];
  }

  /** Gives the engine these settings, with write-through in place of write-back while a file is lost. */
  configure(settings: Settings): void {
    this.settings = settings;
    const isUnsafe =
      settings.mode === 'write-back' && this.files.some(({ fault, volume }) => fault && !(volume && fault === 'moved'));
    this.engine.configure(isUnsafe ? { ...settings, mode: 'write-through' } : settings);
  }

  /** Rejects if what has been written to one of these volumes, or to any, will not be there at the next start. */
  async requireVolumes(names?: readonly string[]): Promise<void> {
    await this.checkNow();
    const lost = this.faulty().find(
      ({ volume, fault }) => volume && fault !== 'moved' && (names?.includes(volume.name) ?? true),
    );
    if (lost) throw new FileLostError(alarmOf(lost).message, remedyFor(lost));
  }

  /** Writes back the dirty data that would otherwise end with this process. Rejects if any data is lost all the same. */
  async stop(): Promise<void> {
    clearInterval(this.timer);
    if (this.timer) await this.checkNow();
    const faulty = this.faulty();
    const problem = faulty.map((monitored) => alarmOf(monitored).message).join(' ');
    const remedy = 'See docs/recovery.md#a-file-is-deleted.';
    if (faulty.some(({ volume }) => !volume)) {
      this.log.warn({}, 'writing back all dirty data before the stop');
      const reason = await this.engine.drain().then(() => '', messageOf);
      if (reason || this.engine.status().dirtyBlocks > 0) {
        throw new FileLostError(
          `${problem} Its dirty data could not all be written back. ${reason.split('\n')[0]}`.trim(),
          remedy,
        );
      }
    }
    if (faulty.some(({ volume, fault }) => volume && fault !== 'moved')) throw new FileLostError(problem, remedy);
  }

  async close(): Promise<void> {
    await Promise.all(this.files.splice(0).map(({ file }) => file.close()));
  }

  private faulty(): MonitoredFile[] {
    const faulty = this.files.filter(({ fault }) => fault);
    return faulty.filter(
      (one) => one === faulty.find(({ role, volume }) => role === one.role && volume === one.volume),
    );
  }

  async checkNow(): Promise<void> {
    const checking = this.checking.runAfresh().then(() => this.checkingHeader.runAfresh());
    await withTimeout(checking, CHECK_TIMEOUT_MS, () => noAnswer(CHECK_TIMEOUT_MS)).catch((error) =>
      this.log.warn({ reason: messageOf(error) }, "cannot check that the cache's files are still in place"),
    );
  }

  /** One file at a time, so that a filesystem that hangs takes up only one of Node's I/O threads. */
  private async checkAll(): Promise<void> {
    for (const monitored of this.files) {
      // A filesystem that fails says nothing of the file, and its errors raise an alarm of their own.
      const fault = await monitored.file.check().catch(() => monitored.fault);
      if (monitored.fault !== 'overwritten') await this.setFault(monitored, fault);
    }
  }

  /** A cache file that was emptied and filled again between two checks has its size, but not its header. */
  private async checkHeader(): Promise<void> {
    const cache = this.files.findLast(({ role }) => role === 'cache');
    if (!this.ssd || !cache || cache.fault || cache.file.modifiedMs === this.headerCheckedAtMs) return;
    this.headerCheckedAtMs = cache.file.modifiedMs;
    const sector = new Uint8Array(SECTOR_BYTES);
    const [reading] = await Promise.allSettled([this.ssd.read(0, sector)]);
    if (reading.status === 'fulfilled' && !startsLikeCache(sector)) await this.setFault(cache, 'overwritten');
  }

  private async setFault(monitored: MonitoredFile, fault: FileFault | undefined): Promise<void> {
    if (fault === monitored.fault) return;
    monitored.fault = fault;
    const { file, volume } = monitored;
    if (fault) {
      const { kind, message, remedy } = alarmOf(monitored);
      this.log.error({ alarm: kind, volume: volume?.name, remedy }, message);
    } else {
      this.log.info({ alarm: 'file_lost', path: file.path }, 'the alarm is over');
    }
    this.configure(this.settings);
    if (volume) await this.fence(volume);
  }

  private async fence(volume: OpenVolume): Promise<void> {
    const fileFault = this.files.find((one) => one.volume === volume && one.fault && one.fault !== 'moved')?.fault;
    volume.fenced.fence = fileFault && {
      error: new IoError('EIO', `its file was ${fileFault}`),
      allowsReads: fileFault !== 'cut short',
    };
    // The next start must not take a copy or a remnant for the volume, however well its samples match.
    await this.volumes.records.update(volume.name, { fileFault }).catch((error) => {
      this.log.error({ volume: volume.name, reason: messageOf(error) }, 'cannot record that the volume was lost');
    });
  }
}
