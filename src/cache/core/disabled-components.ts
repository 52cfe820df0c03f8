import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Alarm } from './alarms.js';

/**
 * The parts that only give advice and were switched off for a fault of their own: policies, predictors, hints and
 * statistics. Stopping the daemon for such a fault would let one strange page put it in a restart loop.
 */
export class DisabledComponents {
  private readonly messages = new Map<string, string>();

  constructor(private readonly log: Log) {}

  add(component: string, error: unknown): void {
    if (this.messages.has(component)) return;
    this.messages.set(component, `${component} failed (${messageOf(error)}), and is switched off until a restart.`);
    this.log.warn({ component, err: error }, 'switched off a component that failed');
  }

  alarms(): Alarm[] {
    return [...this.messages.values()].map((message) => ({ kind: 'component_disabled', message }));
  }
}
