import { stringify } from 'smol-toml';
import { GIB, KIB, MIB } from '../../base/units.js';
import { priorityOfCode } from '../../hints/priorities.js';
import type { Rule } from '../../hints/rules.js';
import { PRIORITY_OF, type Rules, ruledAction } from '../placement/rules.js';
import { ramTierBytes, type Setup } from '../placement/setup-simulator.js';
import type { Question } from '../question.js';
import type { Part } from '../workload/survey.js';

/** Unlike `formatSize`, never rounded. */
function exactSize(bytes: number): string {
  const [unitBytes, unit] = (
    [
      [GIB, 'GiB'],
      [MIB, 'MiB'],
      [KIB, 'KiB'],
    ] as const
  ).find(([size]) => bytes % size === 0) ?? [1, 'B'];
  return `${bytes / unitBytes}${unit}`;
}

/**
 * A table's rule covers its indexes and TOAST too, and the first rule that matches wins. The trace does not say whose
 * they are, so those that it names come first, each with the priority that it was simulated with.
 */
function ruleSections(rules: Rules, parts: readonly Part[]): Rule[] {
  const advised = (name: string): Rule['priority'] => {
    const action = ruledAction(rules, name);
    return action && PRIORITY_OF[action];
  };
  const named = parts.flatMap(({ name, kind, priority }) =>
    name === undefined ? [] : [{ name, priority, isDependent: kind === 'index' || kind === 'toast' }],
  );
  const tables = named.filter(({ name, isDependent }) => !isDependent && advised(name));
  const dependents = named.filter(({ name, isDependent }) => isDependent && (tables.length > 0 || advised(name)));
  return [...dependents, ...tables].map(({ name, priority }) => ({
    table: name,
    priority: advised(name) ?? priorityOfCode(priority),
  }));
}

/** The sections of a configuration that put a set-up into effect. */
export function tomlOf(question: Question, setup: Setup, parts: readonly Part[], isTooShort: boolean): string {
  const { rules } = setup;
  const needsPinLimit = rules && rules.pinLimit !== question.settings.pinLimit;
  const toml = stringify({
    cache: {
      path: '/path/to/ssd',
      ...question.sections?.cache,
      size: exactSize(setup.cacheBytes),
      mode: setup.mode,
      policy: setup.policy,
      ...(needsPinLimit && { pin_limit: `${Math.round(100 * rules.pinLimit)}%` }),
    },
    memory: { ...question.sections?.memory, size: exactSize(ramTierBytes(question, setup)) },
    ...(rules && { rule: ruleSections(rules, parts) }),
  });
  // These lines get pasted into files that are read without the advice around them.
  const caution = isTooShort ? '# The trace was too short, so this size is only a lower bound.\n' : '';
  return caution + toml.replace(/^mode = "write-back"$/m, '$& # If the SSD fails, recent writes are lost: mirror it.');
}
