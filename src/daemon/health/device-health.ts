import type { Clock } from '../../base/async/clock.js';
import type { Log } from '../../base/log.js';
import { formatDuration } from '../../base/units.js';
import type { Alarm } from '../../cache/core/alarms.js';
import type { Engine } from '../../cache/engine.js';
import type { DeviceRequests, PendingRequests } from './pending-requests.js';

/** Far longer than a working disk takes. */
export const UNANSWERED_MS = 10_000;
/** Zaki's period. */
const PERIOD_MS = 100;
/** A timer is this late on an idle machine. */
const TIMER_SLACK_MS = 1.5;
/** One to send it, and one to see its answer. */
const TURNS_PER_REQUEST = 2;
const LAG_KEPT = 0.8;

export interface WatchedDevice {
  /** How its alarms' names begin. */
  readonly role: 'volume' | 'cache' | 'mapping';
  readonly volume?: string;
  /** How a sentence about it begins. */
  readonly title: string;
  readonly requests: DeviceRequests;
}

export function devicesOf({ volumes, ssd, state }: PendingRequests): WatchedDevice[] {
  return [
    ...[...volumes].map(
      ([volume, requests]): WatchedDevice => ({ role: 'volume', volume, title: `Volume "${volume}"`, requests }),
    ),
    { role: 'cache', title: 'The SSD', requests: ssd },
    { role: 'mapping', title: 'The state disk', requests: state },
  ];
}

export function describeHang({ title, requests }: WatchedDevice): string {
  return `${title} has left a request unanswered for ${formatDuration(requests.longestWaitMs)}.`;
}

/** Raises the alarms for slow and hung devices, and tells the engine, which works round them. */
export class DeviceHealth {
  alarms: Alarm[] = [];
  private lagMs = 0;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly requests: PendingRequests,
    private readonly engine: Pick<Engine, 'adapt'>,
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
        if (firedMs - dueMs < UNANSWERED_MS / 10) this.look();
      });
    });
  }

  stop(): void {
    this.cancel?.();
  }

  private look(): void {
    const devices = devicesOf(this.requests);
    const slowdowns = new Map<string, number>();
    for (const { volume, requests } of devices) {
      requests.pace.judge(this.clock.nowMs(), this.lagMs);
      if (volume !== undefined && requests.pace.isSlow) slowdowns.set(volume, 1 / requests.pace.speed);
    }
    const isBypassed = this.engine.adapt({ isCacheHung: this.requests.ssd.longestWaitMs >= UNANSWERED_MS, slowdowns });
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

function alarmOf(device: WatchedDevice, isBypassed: boolean): Alarm | undefined {
  const { role, volume, title, requests } = device;
  if (requests.longestWaitMs >= UNANSWERED_MS) {
    const effect = role === 'cache' && isBypassed ? 'Reads and writes go round it.' : 'What needs it waits.';
    return { kind: `${role}_hung`, volume, message: `${describeHang(device)} ${effect}` };
  }
  if (!requests.pace.isSlow) return undefined;
  const percent = Math.max(1, Math.round(100 * requests.pace.speed));
  return { kind: `${role}_slow`, volume, message: `${title} has slowed down, to ${percent}% of its usual speed.` };
}
