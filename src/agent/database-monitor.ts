import { readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, UserError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { DatabaseConfig } from '../config/database-section.js';
import type { Config } from '../config/schema.js';
import { HintClient } from '../hints/client.js';
import { AGENT_SOURCE_PREFIX } from '../hints/protocol.js';
import { ControlClient } from '../protocols/control/client.js';
import { INTERVALS_PER_CATALOGUE } from './connection.js';
import { FileTracker } from './file-tracker.js';
import type { Layout } from './layout.js';
import { MysqlLayout } from './mysql/layout.js';
import { PostgresLayout } from './postgres/layout.js';
import { ProblemLog } from './problem-log.js';
import { HintPublisher } from './publisher.js';
import { serveRechecks } from './rechecks.js';
import { Schedule } from './schedule.js';
import { type ServedVolume, VolumeLocator } from './volume-locator.js';

/** Temporary and growing files are mapped this many times between two refreshes of all files. */
const QUICK_REFRESHES_PER_INTERVAL = 10;
/** Hints outlive the agent by this long: enough for a restart, and too short to go badly stale. */
const LEASE_MS = 600_000;

const OLD_DAEMON = new UserError(
  'The daemon is older than the agent, so it is told of tables but not of their pages.',
  'Restart the daemon to finish the upgrade.',
);

function layoutTypeOf(dataDir: string): typeof PostgresLayout | typeof MysqlLayout {
  let names: string[];
  try {
    names = readdirSync(dataDir);
  } catch (error) {
    throw new UserError(
      `Cannot read ${dataDir} (${codeOf(error)}).`,
      'Check data_dir, and that its volume is mounted. The agent needs root, or CAP_DAC_READ_SEARCH.',
    );
  }
  if (names.includes('PG_VERSION')) return PostgresLayout;
  if (names.includes('mysql') && names.includes('performance_schema')) return MysqlLayout;
  throw new UserError(
    `${dataDir} is not the data directory of PostgreSQL, MySQL or MariaDB.`,
    'Set data_dir to what `SHOW data_directory` or `SELECT @@datadir` gives, and check that its volume is mounted.',
  );
}

/** Keeps the daemon's hints current for one server's files, whichever of the two starts, stops or restarts first. */
export class DatabaseMonitor {
  private readonly problems: ProblemLog;
  private readonly publisher: HintPublisher;
  private readonly tracker: FileTracker;
  private readonly fullRefreshes = new Schedule();
  private readonly quickRefreshes = new Schedule();
  private readonly retries = new Schedule();
  private layout: Layout | undefined;
  /** Undefined until a refresh of all files succeeds, and after one fails. */
  private locator: VolumeLocator | undefined;

  constructor(
    private readonly daemonConfig: Config,
    private readonly config: DatabaseConfig,
    private readonly log: Log,
  ) {
    const leaseMs = Math.max(LEASE_MS, 3 * config.intervalMs);
    this.problems = new ProblemLog(log);
    this.publisher = new HintPublisher(
      new HintClient(daemonConfig.stateDir),
      AGENT_SOURCE_PREFIX + config.dataDir,
      leaseMs,
    );
    this.tracker = new FileTracker(this.publisher, config.name);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { intervalMs } = this.config;
    while (!signal.aborted) {
      try {
        if (this.fullRefreshes.isDue(intervalMs)) await this.refreshAll();
        else if (this.quickRefreshes.isDue(0)) await this.quickRefreshes.run(() => this.refreshActiveFiles());
      } catch (error) {
        this.locator = undefined;
        this.problems.report('hints', error);
      }
      await sleep(intervalMs / QUICK_REFRESHES_PER_INTERVAL, undefined, { signal }).catch(() => {});
    }
  }

  private async refreshAll(): Promise<void> {
    const { layout, locator } = await this.fullRefreshes.run(() => this.mapAllFiles());
    await layout.refreshMetadata(this.tracker.paths());
    for (const path of this.tracker.paths()) this.tracker.describe(path, layout);
    if (this.retries.isDue(this.config.intervalMs * INTERVALS_PER_CATALOGUE)) {
      await this.retries.run(async () => this.publisher.retryRefused());
    }
    await this.publish(layout);
    this.locator = locator;
    this.problems.clear('hints');
    if (!this.publisher.takesPages) return;
    const control = new ControlClient(this.daemonConfig.stateDir);
    const resend = (paths: ReadonlySet<string>): Promise<void> => {
      for (const path of paths) {
        layout.expireHeader?.(path);
        this.tracker.update(path, locator, true);
        this.tracker.describe(path, layout);
      }
      return this.publish(layout);
    };
    await this.problems.attempt('verify', () => serveRechecks(control, (path) => this.tracker.fileAt(path), resend));
  }

  private async mapAllFiles(): Promise<{ layout: Layout; locator: VolumeLocator }> {
    const { dataDir, volumes: mounts } = this.config;
    const status = await new ControlClient(this.daemonConfig.stateDir).call<{ volumes: ServedVolume[] }>(
      'GET',
      '/v1/status',
    );
    const locator = new VolumeLocator(this.daemonConfig, status.volumes, mounts);
    const LayoutType = layoutTypeOf(dataDir);
    if (!(this.layout instanceof LayoutType)) this.layout = new LayoutType(this.config, this.problems);
    const permanent = new Set(this.layout.listFiles());
    const all = new Set([...permanent, ...this.layout.listTemporaryFiles()]);
    for (const path of this.tracker.paths()) if (!all.has(path)) this.tracker.forget(path);
    const offVolume = new Map<UserError, string>();
    for (const path of all) {
      const reason = this.tracker.update(path, locator);
      if (reason && permanent.has(path) && !offVolume.has(reason)) offVolume.set(reason, dirname(path));
    }
    this.reportOffVolume(offVolume);
    return { layout: this.layout, locator };
  }

  private reportOffVolume(folders: ReadonlyMap<UserError, string>): void {
    const reasons = [...folders].map(([{ problem }, folder]) => `${folder} gets no hints. ${problem}`);
    const remedies = new Set([...folders.keys()].map(({ remedy }) => remedy));
    if (folders.size === 0) this.problems.clear('volumes');
    else this.problems.report('volumes', new UserError(reasons.join(' '), [...remedies].join(' ')));
  }

  private async refreshActiveFiles(): Promise<void> {
    const { layout, locator } = this;
    if (!layout || !locator) return;
    for (const path of new Set([...this.tracker.growingPaths(), ...layout.listTemporaryFiles()])) {
      this.tracker.update(path, locator);
      this.tracker.describe(path, layout);
    }
    if (this.publisher.hasChanges) await this.publish(layout);
  }

  private async publish({ server }: Layout): Promise<void> {
    const sentAll = await this.publisher.publish(this.tracker.ageMs());
    if (sentAll) this.log.info({ server, files: this.tracker.paths().length }, 'sent all hints');
    this.problems.update('pages', !this.publisher.takesPages && OLD_DAEMON);
    if (this.publisher.refusedHints === 0) return this.problems.clear('limit');
    const full = new UserError("The daemon's hint table is full.", 'Raise hints.max_extents, and reload the daemon.');
    this.problems.report('limit', full);
  }
}
