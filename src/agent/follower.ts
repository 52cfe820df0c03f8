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
import { Locator, type ServedVolume } from './locate.js';
import { MysqlLayout } from './mysql/layout.js';
import { PostgresLayout } from './postgres/layout.js';
import { Publisher } from './publisher.js';
import { Schedule } from './schedule.js';
import { Troubles } from './troubles.js';
import { serveWriteBacks } from './write-back.js';

/** Between two looks at everything, temporary and growing files get this many. */
const GLANCES_PER_INTERVAL = 10;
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

/** Keeps the daemon told of one server's files, whichever of the two starts, stops or restarts first. */
export class Follower {
  private readonly troubles: Troubles;
  private readonly publisher: Publisher;
  private readonly tracker: FileTracker;
  private readonly surveys = new Schedule();
  private readonly glances = new Schedule();
  private readonly retries = new Schedule();
  private layout: Layout | undefined;
  /** Undefined until a survey succeeds, and after one fails. */
  private locator: Locator | undefined;

  constructor(
    private readonly daemonConfig: Config,
    private readonly config: DatabaseConfig,
    private readonly log: Log,
  ) {
    const leaseMs = Math.max(LEASE_MS, 3 * config.intervalMs);
    this.troubles = new Troubles(log);
    this.publisher = new Publisher(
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
        if (this.surveys.isDue(intervalMs)) await this.survey();
        else if (this.glances.isDue(0)) await this.glances.run(() => this.glance());
      } catch (error) {
        this.locator = undefined;
        this.troubles.report('hints', error);
      }
      await sleep(intervalMs / GLANCES_PER_INTERVAL, undefined, { signal }).catch(() => {});
    }
  }

  private async survey(): Promise<void> {
    const { layout, locator } = await this.surveys.run(() => this.lookAtAll());
    await layout.consult(this.tracker.paths());
    for (const path of this.tracker.paths()) this.tracker.describe(path, layout);
    if (this.retries.isDue(this.config.intervalMs * INTERVALS_PER_CATALOGUE)) {
      await this.retries.run(async () => this.publisher.retryRefused());
    }
    await this.publish(layout);
    this.locator = locator;
    this.troubles.clear('hints');
    if (!this.publisher.takesPages) return;
    const control = new ControlClient(this.daemonConfig.stateDir);
    await this.troubles.attempt('verify', () => serveWriteBacks(control, (path) => this.tracker.fileAt(path)));
  }

  private async lookAtAll(): Promise<{ layout: Layout; locator: Locator }> {
    const { dataDir, volumes: mounts } = this.config;
    const status = await new ControlClient(this.daemonConfig.stateDir).call<{ volumes: ServedVolume[] }>(
      'GET',
      '/v1/status',
    );
    const locator = new Locator(this.daemonConfig, status.volumes, mounts);
    const LayoutType = layoutTypeOf(dataDir);
    if (!(this.layout instanceof LayoutType)) this.layout = new LayoutType(this.config, this.troubles);
    const lasting = new Set(this.layout.listFiles());
    const all = new Set([...lasting, ...this.layout.listTemporaryFiles()]);
    for (const path of this.tracker.paths()) if (!all.has(path)) this.tracker.forget(path);
    const offVolume = new Map<UserError, string>();
    for (const path of all) {
      const reason = this.tracker.look(path, locator);
      if (reason && lasting.has(path) && !offVolume.has(reason)) offVolume.set(reason, dirname(path));
    }
    this.reportOffVolume(offVolume);
    return { layout: this.layout, locator };
  }

  private reportOffVolume(folders: ReadonlyMap<UserError, string>): void {
    const problems = [...folders].map(([{ problem }, folder]) => `${folder} gets no hints. ${problem}`);
    const remedies = new Set([...folders.keys()].map(({ remedy }) => remedy));
    if (folders.size === 0) this.troubles.clear('volumes');
    else this.troubles.report('volumes', new UserError(problems.join(' '), [...remedies].join(' ')));
  }

  private async glance(): Promise<void> {
    const { layout, locator } = this;
    if (!layout || !locator) return;
    for (const path of new Set([...this.tracker.livelyPaths(), ...layout.listTemporaryFiles()])) {
      this.tracker.look(path, locator);
      this.tracker.describe(path, layout);
    }
    if (this.publisher.hasChanges) await this.publish(layout);
  }

  private async publish({ server }: Layout): Promise<void> {
    const sentAll = await this.publisher.publish(this.tracker.ageMs());
    if (sentAll) this.log.info({ server, files: this.tracker.paths().length }, 'sent all hints');
    this.troubles.note('pages', !this.publisher.takesPages && OLD_DAEMON);
    if (this.publisher.refusedHints === 0) return this.troubles.clear('limit');
    const full = new UserError("The daemon's hint table is full.", 'Raise hints.max_extents, and reload the daemon.');
    this.troubles.report('limit', full);
  }
}
