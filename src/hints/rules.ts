import type { Kind, WriteType } from '../policies/hint.js';
import { patternTest, splitName, wildcardTest } from './names.js';
import { DEFAULT_PRIORITIES, type Priority } from './priorities.js';
import type { RangeHint } from './protocol.js';

/** One `[[rule]]` of the configuration. It applies where all of `volume`, `path` and `table` that it has match. */
export interface Rule {
  readonly volume?: string;
  readonly path?: string;
  readonly table?: string;
  readonly object?: string;
  readonly kind?: Kind;
  readonly priority?: Priority;
  readonly write_type?: WriteType;
}

export interface RuleSettings {
  readonly rules: readonly Rule[];
  readonly priorities: Readonly<Partial<Record<Kind, Priority>>>;
}

export type Description = Omit<RangeHint, 'id' | 'ranges' | 'ttl_ms'>;

export interface RuleResult {
  readonly object: string | undefined;
  readonly kind: Kind;
  readonly priority: Priority;
  readonly writeType: WriteType;
}

/** The names by which a pin or a rule reaches a hint: its own, its table's and its partitioned table's. */
export function namesOf({ object, table, partition_of }: Omit<Description, 'volume'>): string[] {
  return [...new Set([object, table, partition_of])].filter((name) => name !== undefined);
}

/** A hint, prepared once for all the rules. */
interface RuleInput {
  readonly volume: string;
  /** Starts with a slash. */
  readonly path: string | undefined;
  readonly names: readonly string[][];
}

function testOf({ volume, path, table }: Rule): (input: RuleInput) => boolean {
  const isTable = table === undefined ? undefined : patternTest(table);
  const isPath = path === undefined ? undefined : wildcardTest(path.startsWith('/') ? path : `*/${path}`);
  return (input) =>
    (volume === undefined || volume === input.volume) &&
    (!isPath || (input.path !== undefined && isPath(input.path))) &&
    (!isTable || input.names.some(isTable));
}

/** For each field, the first matching rule that sets it wins over what the hint says. */
export function compileRules({ rules, priorities }: RuleSettings): (hint: Description) => RuleResult {
  const tests = rules.map(testOf);
  return (hint) => {
    const input = { volume: hint.volume, path: hint.path?.replace(/^\/?/, '/'), names: namesOf(hint).map(splitName) };
    const matching = rules.filter((_, index) => tests[index](input));
    const ruled = <Key extends keyof Rule>(key: Key): Rule[Key] | undefined =>
      matching.find((rule) => rule[key] !== undefined)?.[key];
    const kind = ruled('kind') ?? hint.kind ?? 'unknown';
    return {
      object: ruled('object') ?? hint.object,
      kind,
      priority: ruled('priority') ?? priorities[kind] ?? hint.priority ?? DEFAULT_PRIORITIES[kind],
      writeType: ruled('write_type') ?? hint.write_type ?? 'unknown',
    };
  };
}
