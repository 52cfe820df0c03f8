import { execFileSync, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import {
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  readSync,
  rmdirSync,
  statfsSync,
  writeFileSync,
} from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Cleanup } from '../../base/async/cleanup.js';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import { KIB, MIB } from '../../base/units.js';
import { entriesOf } from '../../devices/local/sysfs.js';

const USUAL_MOUNT_POINT = '/sys/kernel/tracing';
const TRACEFS_MAGIC = 0x74726163;
const OWN_NAME = /^thermocline-(\d+)$/;
/** Shared among the processors. It holds some seconds of the events of a very busy disk. */
const BUFFER_BYTES = 32 * MIB;
const LEAST_BUFFER_BYTES = 512 * KIB;
const LOSS_COUNTERS = /^(?:overrun|commit overrun|dropped events): (\d+)$/gm;

/**
 * Waits for its standard input to close, which happens however this process ends, even by SIGKILL. Then it removes the
 * instance, which stays busy until the kernel has closed our files, and any mount that was made for it.
 */
const REMOVER = `trap '' HUP INT TERM; read _
for attempt in 1 2 3 4 5 6 7 8 9 10; do if [ ! -d "$1" ] || rmdir "$1"; then break; fi; sleep 1; done
if [ -n "$2" ]; then umount "$2"; rmdir "$2"; fi`;

function isTracefs(folder: string): boolean {
  return existsSync(folder) && statfsSync(folder).type === TRACEFS_MAGIC;
}

async function removeAtEnd(cleanup: Cleanup, instance: string, ownMountPoint = ''): Promise<void> {
  const remover = spawn('sh', ['-c', REMOVER, 'thermocline-trace-remover', instance, ownMountPoint], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  await once(remover, 'spawn');
  const ended = once(remover, 'exit');
  cleanup.add(async () => {
    remover.stdin.destroy();
    await ended;
  });
}

/** An instance outlives its command only if the remover was killed too, as when a whole control group is. */
function removeAbandoned(instances: string): void {
  for (const name of entriesOf(instances)) {
    const pid = OWN_NAME.exec(name)?.[1];
    if (pid === undefined || (Number(pid) !== process.pid && existsSync(`/proc/${pid}`))) continue;
    try {
      rmdirSync(join(instances, name));
    } catch (error) {
      // It is in use by a command in another PID namespace, or its remover was quicker.
      if (codeOf(error) !== 'EBUSY' && codeOf(error) !== 'ENOENT') throw error;
    }
  }
}

/** A ring buffer of the kernel's tracer that is ours alone, so that other tracing on the host is not disturbed. */
export class TracingInstance {
  private readonly chunk = Buffer.alloc(64 * KIB);
  private unfinishedLine = '';

  private constructor(
    private readonly folder: string,
    private readonly pipe: number,
  ) {}

  /** Makes an instance for the named block events that pass the filter. It lasts until `cleanup` runs. */
  static async create(events: readonly string[], filter: string, cleanup: Cleanup): Promise<TracingInstance> {
    if (process.geteuid?.() !== 0) {
      throw new UserError("Only root may read the kernel's block trace events.", 'Run the command with sudo.');
    }
    const ownMountPoint = isTracefs(USUAL_MOUNT_POINT) ? undefined : join(tmpdir(), `thermocline-${randomUUID()}`);
    const instances = join(ownMountPoint ?? USUAL_MOUNT_POINT, 'instances');
    const folder = join(instances, `thermocline-${process.pid}`);
    const set = (file: string, value: string | number): void => writeFileSync(join(folder, file), String(value));
    await removeAtEnd(cleanup, folder, ownMountPoint);
    try {
      if (ownMountPoint) {
        mkdirSync(ownMountPoint, { mode: 0o700 });
        execFileSync('mount', ['-t', 'tracefs', 'tracefs', ownMountPoint], { stdio: 'pipe' });
      }
      removeAbandoned(instances);
      mkdirSync(folder);
      const pipe = openSync(join(folder, 'trace_pipe'), constants.O_RDONLY | constants.O_NONBLOCK);
      cleanup.add(() => closeSync(pipe));
      set('tracing_on', 0);
      // The default clock differs between processors, and a request often ends on another one than it began on.
      set('trace_clock', 'mono');
      // An instance inherits the options of the host's main tracer, and these would change the lines.
      for (const option of ['noraw', 'nohex', 'nobin', 'nolatency-format', 'nostacktrace', 'context-info']) {
        if (existsSync(join(folder, 'options', option.replace(/^no/, '')))) set('trace_options', option);
      }
      set('buffer_size_kb', Math.round(Math.max(LEAST_BUFFER_BYTES, BUFFER_BYTES / availableParallelism()) / KIB));
      for (const event of events) {
        set(`events/block/${event}/filter`, filter);
        set(`events/block/${event}/enable`, 1);
      }
      return new TracingInstance(folder, pipe);
    } catch (error) {
      throw new UserError(
        `Cannot use the kernel's block trace events: ${messageOf(error).trim().replaceAll('\n', ' ')}`,
        'Run the command on the host, not in a container. If the kernel is locked down or was built without ' +
          'tracing, record with blktrace or on another host, and give `advise` that trace.',
      );
    }
  }

  /** Some of the lines that are waiting, or undefined if there are none. */
  readLines(): string[] | undefined {
    let length = 0;
    try {
      length = readSync(this.pipe, this.chunk);
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') throw error;
    }
    if (length === 0) return undefined;
    const lines = (this.unfinishedLine + this.chunk.toString('latin1', 0, length)).split('\n');
    this.unfinishedLine = lines.pop() as string;
    return lines;
  }

  start(): void {
    writeFileSync(join(this.folder, 'tracing_on'), '1');
  }

  /** The events that are waiting can still be read. */
  stop(): void {
    writeFileSync(join(this.folder, 'tracing_on'), '0');
  }

  /** How many events the kernel has had no room for. */
  lostEvents(): number {
    const processors = join(this.folder, 'per_cpu');
    const stats = entriesOf(processors).map((name) => readFileSync(join(processors, name, 'stats'), 'utf8'));
    return [...stats.join('\n').matchAll(LOSS_COUNTERS)].reduce((sum, [, count]) => sum + Number(count), 0);
  }
}
