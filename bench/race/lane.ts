import { join } from 'node:path';
import { eventually, runTool } from '../../test/support/run.js';
import type { Session } from '../harness/benchmark.js';
import { storedBytes } from '../harness/child.js';
import { type ModelledHdd, startModelledHdd } from '../harness/peers.js';
import type { CacheState, Contender, Mode, Stack } from './contender.js';
import type { Server } from './database.js';
import { type GuestImage, QUEUE_DEPTH } from './guest.js';
import { Load } from './load.js';
import { mountStack } from './mount.js';
import type { Settings } from './settings.js';
import type { Template } from './template.js';

/** Far slower than the modelled disk writes 4 KiB blocks at random. */
const LEAST_DRAIN_BYTES_PER_MS = 400;

export interface Entrant {
  readonly contender: Contender;
  readonly mode: Mode;
}

/** What all lanes share. */
export interface Course {
  readonly settings: Settings;
  readonly image: GuestImage;
  readonly template: Template;
}

/** A lane's counts at one moment. */
export interface Reading extends CacheState {
  readonly atSeconds: number;
  readonly transactions: number;
  readonly busySeconds: number;
  readonly ssdBytes: number;
  readonly checkpoints: number;
}

/** One contender, with a disk, a guest, a database and clients of its own. */
export class Lane {
  readonly load = new Load();
  disk: ModelledHdd;
  private stack: Stack;
  private server: Server;
  private unmount: () => Promise<void>;
  private readonly diskImage: string;
  private readonly checkpoints = new Set<string>();

  constructor(
    private readonly session: Session,
    private readonly course: Course,
    readonly entrant: Entrant,
  ) {
    this.diskImage = join(session.folder, 'hdd.img');
  }

  async prepare(): Promise<void> {
    const { session, diskImage } = this;
    const { settings, image, template } = this.course;
    const { contender, mode } = this.entrant;
    const placing = [`seek=${contender.offsetBytes ?? 0}`, 'oflag=seek_bytes', 'conv=sparse,fsync', 'bs=1M'];
    await runTool('dd', [`if=${template.image}`, `of=${diskImage}`, ...placing]);
    this.disk = await startModelledHdd(session, diskImage, 'hdd', {
      speed: 1 / settings.slowdown,
      queueDepth: QUEUE_DEPTH,
    });
    this.stack = await contender.start({ session, image, disk: this.disk, cacheBytes: settings.cacheBytes, mode });
    session.signal.throwIfAborted();
    const mount = await mountStack(session, image, this.stack);
    this.unmount = mount.release;
    const memoryBytes = settings.memoryBytes - (this.stack.ramBytes ?? 0);
    this.server = await template.database.start(join(mount.folder, 'db'), settings, memoryBytes);
    session.cleanup.add(this.server.kill);
    session.cleanup.add(() => {
      this.load.stop();
      this.disk.setDelays(false);
    });
  }

  start(): Promise<void> {
    return this.load.start(this.server, this.course.settings.clients, this.course.template.rows);
  }

  /** Checkpoints are counted by looking, so the count is a lower bound. */
  async watch(): Promise<void> {
    this.load.expectRunning();
    this.checkpoints.add(await this.server.lastCheckpoint());
  }

  async read(): Promise<Reading> {
    this.load.expectRunning();
    const now = {
      atSeconds: performance.now() / 1000,
      transactions: this.load.latenciesMs.length,
      ssdBytes: this.ssdBytes(),
      checkpoints: this.checkpoints.size,
    };
    const [busySeconds, state] = await Promise.all([this.busySeconds(), this.stack.state()]);
    return { ...now, busySeconds, ...state };
  }

  /** Ends the database, and returns how long the disk was busy until it held all that had been written. */
  async drain(): Promise<number> {
    const { stack } = this;
    this.load.stop();
    await this.server.kill();
    await this.unmount();
    const before = await this.busySeconds();
    const { cacheBytes, slowdown } = this.course.settings;
    if ((await stack.state()).dirtyBytes > 0) await stack.startDrain();
    const isOver = async (): Promise<boolean> => this.session.signal.aborted || (await stack.state()).dirtyBytes === 0;
    await eventually('the drain', isOver, (slowdown * cacheBytes) / LEAST_DRAIN_BYTES_PER_MS);
    this.session.signal.throwIfAborted();
    const seconds = (await this.busySeconds()) - before;
    // Without its cache, the disk must now hold a sound filesystem.
    await runTool('e2fsck', ['-fn', `${this.diskImage}?offset=${this.entrant.contender.offsetBytes ?? 0}`]);
    return seconds;
  }

  /** For how much of the real clock's time the disk has been busy. */
  private async busySeconds(): Promise<number> {
    return (this.course.settings.slowdown * (await this.disk.usage()).busyMs) / 1000;
  }

  private ssdBytes(): number {
    return this.stack.ssdWriter ? storedBytes(this.stack.ssdWriter) : 0;
  }
}
