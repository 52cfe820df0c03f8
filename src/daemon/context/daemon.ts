import type { Logger } from 'pino';
import type { Progress } from '../../cache/core/tasks.js';
import type { Engine } from '../../cache/engine.js';
import type { Config, VolumeConfig } from '../../config/schema.js';
import type { HintTable } from '../../hints/hint-table.js';
import type { ControlServer } from '../../protocols/control/server.js';
import type { Metrics } from '../metrics/metrics.js';
import type { StatusReport } from '../status/status-report.js';

interface DaemonVolume extends VolumeConfig {
  /** The number by which the engine knows it. */
  readonly id: number;
  readonly sizeBytes: number;
}

/**
 * A running daemon, as the parts that plug into it see it. A reload that changes the devices stops those parts, and
 * plugs them in again around another engine.
 */
export interface Daemon {
  /** The configuration in force. A reload replaces it. */
  readonly config: Config;
  readonly log: Logger;
  readonly engine: Engine;
  readonly hints: HintTable;
  readonly volumes: readonly DaemonVolume[];
  readonly control: ControlServer;
  readonly metrics: Metrics;
  status(): StatusReport;
  /** Reads the configuration file again and applies what may change live. */
  reload(progress?: Progress): Promise<ReloadReport>;
  /** Called with the new configuration once a reload has taken effect. */
  onReload(listener: (config: Config) => unknown): void;
  /** Steps run last-added first, before the engine closes, also when a start fails halfway. */
  onStop(step: () => unknown): void;
  /** Makes everything durable and releases the devices. Rejects if a flush fails. */
  stop(): Promise<void>;
}

/** `applied` and `needs_restart` list keys of the configuration file. */
export interface ReloadReport {
  readonly applied: readonly string[];
  readonly needs_restart: readonly string[];
  /** What was done about the volumes and the SSD, in sentences. Absent if nothing was. */
  readonly changes?: readonly string[];
}
