import { systemClock } from '../base/async/clock.js';
import type { Kind } from '../policies/hint.js';
import type { HintTable } from './hint-table.js';
import { patternTest, splitName } from './names.js';
import { type HintedObject, requestsOf, type StoredHint } from './objects.js';
import { priorityOfCode } from './priorities.js';
import type { OBJECT_ORDERS, ObjectQuery, ObjectReport, ObjectsReport } from './protocol.js';
import type { Tables } from './tables.js';
import { timeSlicer } from './time-slices.js';

type Order = (a: HintedObject, b: HintedObject) => number;

const bySize: Order = (a, b) => b.sizeBytes - a.sizeBytes;
const byRequests: Order = (a, b) => requestsOf(b.usage) - requestsOf(a.usage) || bySize(a, b);

export const ORDERS: Record<(typeof OBJECT_ORDERS)[number], Order> = {
  hdd: (a, b) => b.usage.hdd_seconds - a.usage.hdd_seconds || byRequests(a, b),
  requests: byRequests,
  size: bySize,
  name: (a, b) => (a.name < b.name ? -1 : 1),
};

async function objectsMatching(hints: HintTable, pattern: string | undefined): Promise<HintedObject[]> {
  if (pattern === undefined) return hints.objects.list();
  const matches = patternTest(pattern);
  const found = new Set<HintedObject>();
  await hints.visit(({ hint, names }) => {
    const object = hints.objects.get(hint.objectId);
    if (object && names.map(splitName).some(matches)) found.add(object);
  });
  return [...found];
}

const PAGED_KINDS: readonly Kind[] = ['table', 'index', 'toast'];

function whyUnreadable(kind: Kind, storedHints: ReadonlySet<StoredHint>): string | null {
  let hasPages = false;
  for (const { space } of storedHints) {
    if (space?.unreadable !== undefined) return space.unreadable;
    hasPages ||= space !== undefined;
  }
  return hasPages || !PAGED_KINDS.includes(kind) ? null : 'no hint gives its pages: another engine, or an older agent';
}

export async function reportObjects(
  hints: HintTable,
  tables: Tables,
  { table, sort = 'hdd', limit, cached }: ObjectQuery,
  signal: AbortSignal,
): Promise<ObjectsReport> {
  const all = (await objectsMatching(hints, table)).sort(ORDERS[sort]);
  const objects: ObjectReport[] = [];
  const pause = timeSlicer(systemClock);
  for (const { name, kind, sizeBytes, usage, storedHints } of all.slice(0, limit)) {
    const [first] = storedHints;
    if (!first) continue;
    const footprint = cached ? await tables.footprint([...storedHints], signal) : undefined;
    objects.push({
      name,
      kind,
      table: first.description.table ?? null,
      priority: priorityOfCode(first.hint.priority),
      size_bytes: sizeBytes,
      ...usage,
      cached_bytes: footprint?.cachedBytes ?? null,
      stored_bytes: footprint?.storedBytes ?? null,
      zero_bytes: footprint?.zeroBytes ?? null,
      unreadable: whyUnreadable(kind, storedHints),
    });
    await pause();
  }
  return { objects, total_objects: all.length, kinds: hints.objects.kinds };
}
