import { advise } from '../../src/advisor/advise.js';
import { questionOf } from '../../src/advisor/question.js';
import { Random } from '../../src/base/random.js';
import { GIB, KIB, MIB } from '../../src/base/units.js';
import { withSpooledTrace } from '../../src/trace/spool.js';
import { saveTrace } from '../support/traces.js';

export const PAGE = 8 * KIB;

export interface Table {
  name: string;
  startMib: number;
  sizeMib: number;
  /** Its share of the requests. */
  weight: number;
  kind?: string;
  priority?: number;
  volume?: number;
  writeShare?: number;
  /** It gets no requests after this share of the trace. */
  endsAtShare?: number;
  /** The page of its n-th request, as a share of the table, or 'scan'. Uniform unless given. */
  pattern?: 'scan' | ((random: Random) => number);
}

/** A recorded trace of seeded requests to `tables`, one every 10 ms. */
export function recordedTrace(tables: Table[], requests: number, { named = true } = {}): string {
  const random = new Random(7);
  const volumes = 1 + Math.max(...tables.map(({ volume = 0 }) => volume));
  const lines = [
    'thermocline trace 1',
    ...Array.from({ length: volumes }, (_, volume) => `volume ${volume} ${4 * GIB} "disk${volume}"`),
    ...(named ? tables.map(({ name }, index) => `object ${index + 1} ${JSON.stringify(name)}`) : []),
  ];
  const lots = tables.flatMap(({ weight }, index) => Array(weight).fill(index));
  const scanned = tables.map(() => 0);
  for (let request = 0; request < requests; request++) {
    const index = random.pick(lots);
    const { startMib, sizeMib, kind = 'table', priority = 0, volume = 0, writeShare = 0, pattern } = tables[index];
    if (request >= (tables[index].endsAtShare ?? 1) * requests) continue;
    const pages = (sizeMib * MIB) / PAGE;
    const page =
      pattern === 'scan' ? scanned[index]++ % pages : Math.floor(pages * (pattern?.(random) ?? random.next()));
    const operation = random.chance(writeShare) ? 'write' : 'read';
    const hint = named ? ` ${index + 1} ${kind} ${priority} unknown` : '';
    lines.push(
      `${10 * request} ${10 * request + 1} ${volume} ${operation} ${startMib * MIB + page * PAGE} ${PAGE}${hint}`,
    );
  }
  return `${lines.join('\n')}\nend\n`;
}

export async function adviseOn(text: string, flags = {}) {
  const question = await questionOf(flags);
  return withSpooledTrace(saveTrace(text), {}, (trace) => advise(trace, question));
}

/** A trace that finds new data to its end gets no advice in words, and a longer one would slow the test. */
export function asIfLongEnough(advice) {
  return { ...advice, growth: { ...advice.growth, too_short: false } };
}
