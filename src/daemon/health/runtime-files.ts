import { SingleFlight } from '../../base/async/single-flight.js';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Alarm } from '../../cache/core/alarms.js';
import { statIfPresent } from './watched-file.js';

const CHECK_EVERY_MS = 1000;
/** The alarm outlasts the repair by this long, so that monitoring sees it. */
const ALARM_MS = 60_000;

interface KeptFile {
  readonly path: string;
  readonly create: () => Promise<void>;
  id: string | undefined;
  alarm?: Alarm & { readonly remedy: string };
  alarmUntilMs: number;
}

async function idOf(path: string): Promise<string | undefined> {
  const stats = await statIfPresent(path);
  return stats && `${stats.dev} ${stats.ino}`;
}

/** Makes the daemon's lock file and sockets again if they are deleted or replaced, so that it can still be reached. */
export class RuntimeFiles {
  private readonly files: KeptFile[] = [];
  private readonly checking = new SingleFlight(() => this.check());
  // A filesystem that fails raises an alarm of its own.
  private readonly timer = setInterval(() => this.checking.run().catch(() => {}), CHECK_EVERY_MS).unref();
  private isClosed = false;

  constructor(private readonly log: Log) {}

  /** Calls `create` now, and again whenever the file is lost. The first file must be the lock. */
  async keep(path: string, create: () => Promise<void>): Promise<void> {
    await create();
    this.files.push({ path, create, id: await idOf(path), alarmUntilMs: 0 });
  }

  alarms(): Alarm[] {
    return this.files.flatMap(({ alarm, alarmUntilMs }) => (alarm && performance.now() < alarmUntilMs ? alarm : []));
  }

  close(): void {
    clearInterval(this.timer);
    this.isClosed = true;
  }

  private async check(): Promise<void> {
    for (const file of this.files) {
      if ((await idOf(file.path)) === file.id || this.isClosed) continue;
      const failure = await file.create().then(() => undefined, messageOf);
      const outcome = failure ? `cannot be made again: ${failure.split('\n')[0]}` : 'has been made again.';
      const message = `${file.path} was deleted or replaced while in use, and ${outcome}`;
      const remedy = 'Find what removed it, such as a job that cleans up old files.';
      if (!failure || message !== file.alarm?.message) this.log.error({ alarm: 'file_lost', remedy }, message);
      file.alarm = { kind: 'file_lost', message, remedy };
      file.alarmUntilMs = performance.now() + ALARM_MS;
      // Without the lock, the sockets may be another process's.
      if (failure && file === this.files[0]) return;
      if (!failure) file.id = await idOf(file.path);
    }
  }
}
