import { type Priority, priorityCode } from '../../hints/priorities.js';
import type { Action, Actions } from '../report/report.js';

export const PRIORITY_OF: Readonly<Record<Action, Priority>> = { pin: 'pin', cache: 'auto', bypass: 'bypass' };

const ACTIONS = Object.keys(PRIORITY_OF) as Action[];

export interface Rules {
  readonly actions: Actions;
  /** The share of the cache that pins may take. */
  readonly pinLimit: number;
}

export function ruledAction(rules: Rules | undefined, name: string): Action | undefined {
  return ACTIONS.find((action) => rules?.actions[action].includes(name));
}

/** What a hint's priority amounts to. */
export function recordedAction(priority: number): Action {
  return ACTIONS.find((action) => priorityCode(PRIORITY_OF[action]) === priority) ?? 'cache';
}

/** Hint priorities by object name, for the simulator. */
export function prioritiesOf({ actions }: Rules): Record<string, number> {
  return Object.fromEntries(
    ACTIONS.flatMap((action) => actions[action].map((name) => [name, priorityCode(PRIORITY_OF[action])])),
  );
}
