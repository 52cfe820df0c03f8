import { LEAST_REPEATED_SHARE } from '../layout/reordering.js';
import type { Advice, TableLayout } from './report.js';
import type { Section } from './section.js';
import { busyTime, listOf, percent, shown } from './wording.js';

function nameOf({ name, volume }: TableLayout): string {
  return name ?? `the unnamed data on ${volume}`;
}

function missesAre(repeatedShare: number | null): string {
  if (repeatedShare === null) return 'No scattered reads miss once the cache is warm';
  const share = `${percent(repeatedShare)} repeat an earlier sequence`;
  return repeatedShare < LEAST_REPEATED_SHARE
    ? `The misses that remain are chance (${share})`
    : `Of the misses that remain, ${share}`;
}

/** The answer's line on layout. */
export function layoutAnswer({ layout }: Advice): string {
  const gain =
    layout.tables.length === 0
      ? 'reordering tables would not pay'
      : `storing ${listOf(layout.tables.map(nameOf))} in the order of reading would pay: see Layout`;
  return `${missesAre(layout.repeated_share)}; ${gain}.`;
}

function remediesFor(tables: readonly TableLayout[]): string[] {
  const named = tables.filter(({ name }) => name !== null);
  return [
    named.some(({ kind, method }) => kind !== 'index' && method !== 'heat') &&
      'Sequences: in PostgreSQL, CLUSTER the table on the index that the query follows, or use pg_repack, which does not lock it meanwhile. In MySQL and MariaDB, OPTIMIZE TABLE, which helps only a query that follows the primary key.',
    named.some(({ kind }) => kind === 'index') && 'An index: REINDEX it in PostgreSQL.',
    named.some(({ method }) => method === 'heat') &&
      'Hot rows: give them a partition of their own, or CLUSTER on an index that brings them together.',
    named.length < tables.length && 'To learn which tables these are, record a trace while `thermocline agent` runs.',
  ].filter((remedy) => typeof remedy === 'string');
}

export function layoutSection({ layout: { tables } }: Advice): Section[] {
  if (tables.length === 0) return [];
  const rows = tables.map((table) => [
    shown(nameOf(table)),
    table.method === 'heat' ? 'hot rows' : 'sequences',
    percent(table.repeated_share),
    percent(table.saved_share),
    busyTime(table.saved_hdd_seconds),
    busyTime(table.rewrite_hdd_seconds),
  ]);
  return [
    {
      id: 'layout',
      title: 'Layout',
      paragraphs: [
        "Each order was learnt from the first half of the table's reads. The saving is on the second half, and recurs with the workload; the rewrite is paid once.",
        ...remediesFor(tables),
      ],
      tables: [
        {
          rows: [
            ['Object', 'Gathers', 'Repeated misses', 'Miss time saved', 'HDD time saved', 'Rewrite, at least'],
            ...rows,
          ],
          textColumns: 2,
        },
      ],
    },
  ];
}
