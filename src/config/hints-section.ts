import type { z } from 'zod';
import { DEFAULT_MAX_EXTENTS } from '../hints/hint-table.js';
import { isNumberedPriority, PRIORITY_NAMES, type Priority } from '../hints/priorities.js';
import { KINDS, type Kind, LOWEST_PRIORITY, WRITE_TYPES } from '../policies/hint.js';
import { choice, field, section, sections, textField } from './fields.js';

const MOST_RULES = 1000;
const MOST_EXTENTS = 20_000_000;

const priority = field(
  `Write a number from 1 (kept longest) to ${LOWEST_PRIORITY}, or one of ${PRIORITY_NAMES.map((name) => `"${name}"`).join(', ')}.`,
  (value): Priority | undefined => {
    const number = typeof value === 'string' ? Number(value) : value;
    return isNumberedPriority(number) ? number : choice(PRIORITY_NAMES).safeParse(value).data;
  },
).optional();

function text(remedy: string) {
  return textField(remedy, (value) => value).optional();
}

/** `[hints]`, with `[hints.priorities]`. */
export const hintsSection = section({
  max_extents: field(`Write a whole number from 0 to ${MOST_EXTENTS}, without quotes.`, (value) =>
    typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= MOST_EXTENTS ? value : undefined,
  ).default(DEFAULT_MAX_EXTENTS),
  priorities: section(
    Object.fromEntries(KINDS.map((kind) => [kind, priority])) as Record<Kind, typeof priority>,
  ).prefault({}),
}).transform(({ max_extents, priorities }) => ({ maxExtents: max_extents, priorities }));

interface VolumeUsers {
  readonly volume: readonly { readonly name?: string }[];
  readonly rule: readonly { readonly volume?: string }[];
  readonly database: readonly { readonly volumes: object }[];
}

/** A rule or a database that names a volume must name one that is there. */
export function checkVolumeNames({ volume, rule, database }: VolumeUsers, context: z.RefinementCtx): void {
  const names = volume.map(({ name }) => name);
  const check = (name: string | undefined, path: PropertyKey[]): void => {
    if (name === undefined || names.includes(name)) return;
    context.addIssue({
      code: 'custom',
      path,
      message: `No volume is named "${name}". There are: ${names.join(', ')}.`,
    });
  };
  for (const [index, one] of rule.entries()) check(one.volume, ['rule', index, 'volume']);
  for (const [index, one] of database.entries()) {
    for (const name of Object.keys(one.volumes)) check(name, ['database', index, 'volumes']);
  }
}

/** `[[rule]]`. */
export const ruleSections = sections(
  'rule',
  section({
    volume: text('Write the name of a volume in quotes.'),
    path: text('Write a pattern in quotes, such as "pg_wal/*".'),
    table: text('Write a name or a pattern in quotes, such as "shop.public.orders" or "audit_*".'),
    object: text('Write a name in quotes.'),
    kind: choice(KINDS).optional(),
    priority,
    write_type: choice(WRITE_TYPES).optional(),
  })
    .refine((rule) => rule.volume ?? rule.path ?? rule.table, 'Say what the rule is for: a volume, a path or a table.')
    .refine(
      (rule) => rule.priority ?? rule.kind ?? rule.object ?? rule.write_type,
      'Say what the rule sets: a priority, a kind, an object or a write_type.',
    ),
).max(MOST_RULES, `There may be ${MOST_RULES} rules. One pattern, such as "audit_*", can stand for many tables.`);
