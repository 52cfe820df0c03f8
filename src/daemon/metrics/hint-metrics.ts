import type { HintTable } from '../../hints/hint-table.js';
import type { HintedObject } from '../../hints/objects.js';
import { ORDERS } from '../../hints/objects-report.js';
import { KINDS } from '../../policies/hint.js';
import type { ScrapedMetric } from './scraped.js';

/** Only this many objects have series, whatever the number of tables. */
const TOP_OBJECTS = 20;

const COUNTERS = [
  ['read_hits', 'Reads served without waiting for the volume'],
  ['read_misses', 'Reads that waited for the volume'],
  ['writes', "Clients' writes"],
  ['hdd_seconds', 'Time that requests waited for the volume'],
] as const;

function busiest(objects: readonly HintedObject[]): HintedObject[] {
  const top: HintedObject[] = [];
  for (const object of objects) {
    if (top.length === TOP_OBJECTS && ORDERS.requests(object, top[TOP_OBJECTS - 1]) >= 0) continue;
    top.push(object);
    top.sort(ORDERS.requests).splice(TOP_OBJECTS);
  }
  return top;
}

export function hintMetrics(hints: HintTable): ScrapedMetric[] {
  const byObject = (name: string, help: string, read: (object: HintedObject) => number): ScrapedMetric => ({
    name: `object_${name}`,
    help: `${help}, for the ${TOP_OBJECTS} objects with the most requests.`,
    labelNames: ['object', 'kind'],
    read: () =>
      busiest(hints.objects.list()).map((object) => [{ object: object.name, kind: object.kind }, read(object)]),
  });
  return [
    ...COUNTERS.flatMap(([field, help]): ScrapedMetric[] => [
      {
        name: `kind_${field}_total`,
        help: `${help}, by the kind of data.`,
        labelNames: ['kind'],
        read: () => KINDS.map((kind) => [{ kind }, hints.objects.kinds[kind][field]]),
      },
      byObject(`${field}_total`, help, ({ usage }) => usage[field]),
    ]),
    byObject('size_bytes', 'Size on the volumes', ({ sizeBytes }) => sizeBytes),
    { name: 'hint_extents', help: 'What the hints take of hints.max_extents.', read: () => hints.load },
    { name: 'hint_extents_limit', help: 'hints.max_extents.', read: () => hints.maxExtents },
  ];
}
