import type { Clock } from '../../base/async/clock.js';
import type { Log } from '../../base/log.js';
import { formatDuration } from '../../base/units.js';
import type { Alarm } from './alarms.js';
import type { DeviceTimers, TimedDevice } from './device-timers.js';

/** Far longer than a working disk takes. */
export const UNANSWERED_MS = 10_000;
/** Each device's health is checked this often. */
const PERIOD_MS = 100;
/** A timer is this late on an idle machine. */
const TIMER_SLACK_MS = 1.5;
/** A request takes one turn of the event loop to send, and one to see its answer. */
const TURNS_PER_REQUEST = 2;
const LAG_KEPT = 0.8;

export interface DeviceConditions {
  readonly isCacheHung: boolean;
  /** The slow volumes by name, and how many times slower than usual each is. */
  readonly slowdowns: ReadonlyMap<string, number>;
}

export function describeHang({ title, timer }: TimedDevice): string {
  return `${title} has left a request unanswered for ${formatDuration(timer.longestWaitMs)}.`;
}

/** Raises the alarms for slow and hung devices, and tells the engine, which works round them. */
export class DeviceHealth {
  alarms: Alarm[] = [];
  private lagMs = 0;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly timers: DeviceTimers,
    private readonly engine: { adapt(conditions: DeviceConditions): boolean },
    private readonly log: Log,
  ) {}

  start(): void {
    const { clock } = this;
    const dueMs = clock.nowMs() + PERIOD_MS;
    this.cancel = clock.after(PERIOD_MS, () => {
      const firedMs = clock.nowMs();
      // A turn of the event loop reads the answers that are waiting, and shows how long this process keeps them so.
      this.cancel = clock.after(0, () => {
        const lagMs = Math.max(0, firedMs - dueMs - TIMER_SLACK_MS) + TURNS_PER_REQUEST * (clock.nowMs() - firedMs);
        this.lagMs = Math.max(LAG_KEPT * this.lagMs, Math.min(lagMs, PERIOD_MS));
        this.start();
        // After this process has stood still, a device gets a moment more to answer.
        if (firedMs - dueMs < UNANSWERED_MS / 10) this.check();
      });
    });
  }

  stop(): void {
    this.cancel?.();
  }

  private check(): void {
    const devices = this.timers.devices();
    const slowdowns = new Map<string, number>();
    for (const { volume, timer } of devices) {
      timer.speed.endPeriod(this.clock.nowMs(), this.lagMs);
      if (volume !== undefined && timer.speed.isSlow) slowdowns.set(volume, 1 / timer.speed.ratio);
    }
    const isBypassed = this.engine.adapt({ isCacheHung: this.timers.ssd.longestWaitMs >= UNANSWERED_MS, slowdowns });
    const before = this.alarms;
    this.alarms = devices.flatMap((device) => alarmOf(device, isBypassed) ?? []);
    const missingFrom = (alarms: Alarm[]) => (alarm: Alarm) =>
      !alarms.some(({ kind, volume }) => kind === alarm.kind && volume === alarm.volume);
    for (const { kind, volume } of before.filter(missingFrom(this.alarms))) {
      this.log.info({ alarm: kind, volume }, 'the alarm is over');
    }
    for (const { kind, volume, message } of this.alarms.filter(missingFrom(before))) {
      this.log[kind.endsWith('_slow') ? 'warn' : 'error']({ alarm: kind, volume }, message);
    }
  }
}

function alarmOf(device: TimedDevice, isBypassed: boolean): Alarm | undefined {
  const { role, volume, title, timer } = device;
  if (timer.longestWaitMs >= UNANSWERED_MS) {
    const effect = role === 'cache' && isBypassed ? 'Reads and writes go round it.' : 'What needs it waits.';
    return { kind: `${role}_hung`, volume, message: `${describeHang(device)} ${effect}` };
  }
  if (!timer.speed.isSlow) return undefined;
  const percent = Math.max(1, Math.round(100 * timer.speed.ratio));
  return { kind: `${role}_slow`, volume, message: `${title} has slowed down, to ${percent}% of its usual speed.` };
}
