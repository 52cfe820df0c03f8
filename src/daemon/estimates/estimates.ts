import { systemClock } from '../../base/async/clock.js';
import { messageOf, type Warning } from '../../base/errors.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { Daemon } from '../context/daemon.js';
import type { StatusReport } from '../status/status-report.js';
import { BenefitEstimator } from './benefit-estimator.js';
import { estimateMetrics } from './estimate-metrics.js';
import { driveOf, SsdWear } from './ssd-wear.js';

const UPDATE_EVERY_MS = 1000;
const SAVE_WEAR_EVERY_MS = 300_000;

/** The figures that tell an operator what the cache gains and costs. Nothing that serves requests depends on them. */
export class Estimates {
  private benefit: BenefitEstimator | undefined;
  private wear: SsdWear | undefined;
  private fault: Alarm | undefined;
  private wearWarning: Warning | undefined;
  private drainMs = (): number => 0;

  start(daemon: Daemon): void {
    const { engine, volumes } = daemon;
    this.drainMs = () => Math.max(0, ...volumes.map(({ id }) => engine.drainEstimateMs(id)));
    const benefit = this.startBenefit(daemon);
    this.startWear(daemon);
    daemon.metrics.add(
      ...estimateMetrics({
        volumes,
        drainMs: (volumeId) => engine.drainEstimateMs(volumeId),
        uncachedMs: (volumeId) => benefit.uncachedMs(volumeId),
        benefit: () => this.benefit?.report(),
        wear: () => this.wear?.report(),
      }),
    );
  }

  report(): Pick<StatusReport, 'drain_estimate_ms' | 'benefit' | 'ssd_wear'> {
    return {
      drain_estimate_ms: Math.round(this.drainMs()),
      benefit: this.benefit?.report(),
      ssd_wear: this.wear?.report(),
    };
  }

  alarms(): Alarm[] {
    return this.fault ? [this.fault] : [];
  }

  warnings(): Warning[] {
    return this.wearWarning ? [this.wearWarning] : [];
  }

  /** The engine guards its listeners, so only the updates need a guard here. */
  private startBenefit({ engine, config, log, onStop }: Daemon): BenefitEstimator {
    const benefit = new BenefitEstimator(systemClock, config.cache.policy, engine.status());
    const unsubscribe = engine.onRequest(benefit.record);
    const stop = (): void => {
      clearInterval(timer);
      unsubscribe();
    };
    const timer = setInterval(() => {
      const status = engine.status();
      try {
        benefit.update(status);
      } catch (error) {
        stop();
        this.benefit = undefined;
        const message = `The estimates of the cache's benefit failed, and are off until a restart: ${messageOf(error)}.`;
        this.fault = { kind: 'component_disabled', message };
        log.error({ err: error }, message);
      }
    }, UPDATE_EVERY_MS);
    onStop(stop);
    this.benefit = benefit;
    return benefit;
  }

  private startWear({ engine, config, log, onStop }: Daemon): void {
    const { capacityBlocks, blockBytes } = engine.status();
    const drive = driveOf(config.cache.path, capacityBlocks * blockBytes);
    const wear = new SsdWear(config.stateDir, drive, () => engine.status().cacheDevice.writtenBytes);
    try {
      wear.load();
    } catch (error) {
      const [problem, remedy] = messageOf(error).split('\n');
      this.wearWarning = {
        message: `The SSD's wear is not being counted. ${problem}`,
        remedy: `${remedy ?? 'Mend it.'} Then restart the daemon.`,
      };
      return;
    }
    const save = (): Promise<void> =>
      wear.save().catch((error) => log.warn({ reason: messageOf(error) }, "cannot save the count of the SSD's writes"));
    const timer = setInterval(save, SAVE_WEAR_EVERY_MS);
    onStop(() => {
      clearInterval(timer);
      return save();
    });
    this.wear = wear;
  }
}
