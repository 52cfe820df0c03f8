import { describe, expect, it } from 'vitest';
import { AccessGraph, BREAK } from '../../../src/advisor/layout/access-graph.js';
import { findRuns, heatOrder } from '../../../src/advisor/layout/alis.js';
import { borgOrder } from '../../../src/advisor/layout/borg.js';
import { rowsOf } from '../../../src/advisor/layout/rows.js';
import { scatteredReads } from '../../../src/advisor/layout/scattered-reads.js';
import { answerOf } from '../../../src/advisor/report/answer.js';
import { Random } from '../../../src/base/random.js';
import { MIB } from '../../../src/base/units.js';
import { adviceText } from '../../../src/cli/output/advice-text.js';
import { withSpooledTrace } from '../../../src/trace/spool.js';
import { saveTrace } from '../../support/traces.js';
import { adviseOn, asIfLongEnough, recordedTrace } from '../traces.js';

const referencesOf = (text) => [...text].map((letter) => (letter === ' ' ? BREAK : letter.charCodeAt(0) - 65));
const lettersOf = (vertices) => String.fromCharCode(...vertices.map((vertex) => vertex + 65));

describe("the papers' small cases", () => {
  it('ALIS weighs edges by nearness', () => {
    const graph = new AccessGraph(referencesOf('RUNRUN'), 2);
    const edges = {};
    for (const from of referencesOf('RUN')) {
      graph.forEachEdge(from, 1, (to, weight) => {
        edges[lettersOf([from, to])] = (edges[lettersOf([from, to])] ?? 0) + weight;
      });
    }
    expect(edges).toEqual({ RU: 4, UN: 4, RN: 2, NR: 2, UR: 1, NU: 1 });
  });

  it('ALIS finds a run, also among other reads, and packs heat by address', () => {
    expect(findRuns(new AccessGraph(referencesOf('ARUNBARUNB'), 2)).map(lettersOf)).toEqual(['ARUNB']);
    expect(lettersOf(findRuns(new AccessGraph(referencesOf('RUN RXUN RUYN'), 2))[0])).toContain('RUN');
    expect(lettersOf(heatOrder(referencesOf('RUNRUN'), (vertex) => vertex))).toBe('NRU');
  });

  it('BORG places the most connected first', () => {
    const graph = new AccessGraph(
      referencesOf('AB '.repeat(5) + 'BC '.repeat(6) + 'CD '.repeat(2) + 'EB '.repeat(3)),
      1,
    );
    expect(lettersOf(borgOrder(graph))).toBe('EABCD');
  });
});

it('follows a sequence that comes to each page many times, though a tenth of it is missing each time', () => {
  const random = new Random(1);
  const sequence = Array.from({ length: 20_000 }, () => random.below(2000));
  const [first, second] = [0, 1].map(() => sequence.filter(() => random.chance(0.9)));
  const repeated = (later) =>
    rowsOf([...first, ...later], first.length)
      .rows.slice(first.length)
      .filter((row) => row !== BREAK).length / later.length;
  expect(repeated(second)).toBeGreaterThan(0.85);
  expect(repeated(second.map(() => random.below(2000)))).toBeLessThan(0.05);
});

it('reorders the reads that follow a recent one by chance, and leaves a scan alone', async () => {
  const small = { name: 'small', startMib: 0, sizeMib: 40, weight: 1 };
  const scanned = { name: 'scanned', startMib: 100, sizeMib: 100, weight: 1, pattern: 'scan' as const };
  for (const [table, count] of [
    [small, 1000],
    [scanned, 3],
  ]) {
    const parts = await withSpooledTrace(saveTrace(recordedTrace([table], 1000)), {}, async (trace) =>
      scatteredReads(trace, 4 * MIB),
    );
    expect(parts.find(({ name }) => name === table.name).pages).toHaveLength(count);
  }
});

describe('layout advice', () => {
  const flags = { budget: { bytes: 4 * MIB }, memorySize: 2 * MIB };
  const lookUps = { name: 'accounts', startMib: 2000, sizeMib: 500, weight: 1 };

  it('names the table that a report reads in the same order each time, and not the one beside it', async () => {
    const random = new Random(2);
    const report = Array.from({ length: 900 }, () => random.next());
    let read = 0;
    const orders = { name: 'orders', startMib: 0, sizeMib: 200, weight: 3, pattern: () => report[read++ % 900] };
    const { advice } = await adviseOn(recordedTrace([orders, lookUps], 2500), flags);
    expect(advice.layout.tables).toMatchObject([{ name: 'orders' }]);
    const [{ saved_hdd_seconds, repeated_share }] = advice.layout.tables;
    expect(repeated_share).toBeGreaterThan(0.9);
    expect(saved_hdd_seconds).toBeGreaterThan(0.2 * advice.objects.find(({ name }) => name === 'orders').hdd_seconds);
    expect(adviceText(advice)).toMatch(
      /\nLayout\n[\s\S]*CLUSTER[\s\S]*pg_repack[\s\S]*OPTIMIZE\sTABLE[\s\S]*orders +sequences/,
    );
  });

  it('says in one line that chance gains nothing', async () => {
    const { advice } = await adviseOn(
      recordedTrace([{ ...lookUps, pattern: (random) => random.next() ** 3 }], 1500),
      flags,
    );
    expect(answerOf(asIfLongEnough(advice))).toContainEqual(
      expect.stringMatching(/^The misses that remain are chance .* would not pay\.$/),
    );
    expect(adviceText(advice)).not.toContain('Layout');
  });
});
