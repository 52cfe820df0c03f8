import { expect, it } from 'vitest';
import { parsePrice } from '../../src/advisor/flags.js';
import { answerOf } from '../../src/advisor/report/answer.js';
import { pageOf } from '../../src/advisor/report/page.js';
import { MIB } from '../../src/base/units.js';
import { adviceText } from '../../src/cli/output/advice-text.js';
import { adviseOn, asIfLongEnough, recordedTrace } from './traces.js';

const TABLE = { name: 't', startMib: 0, sizeMib: 1, weight: 1 };
const BUDGET = { budget: { bytes: 4 * MIB } };

it('proposes no move that saves next to nothing, or less than its copying takes', async () => {
  const small = [
    { ...TABLE, name: 'a', sizeMib: 0.25 },
    { ...TABLE, name: 'b', startMib: 900, sizeMib: 0.25 },
    { ...TABLE, name: 'c', sizeMib: 1 / 128, volume: 1 },
  ];
  const wide = [
    { ...TABLE, sizeMib: 4000, weight: 3 },
    { ...TABLE, sizeMib: 4000, weight: 2, volume: 1 },
  ];
  for (const text of [recordedTrace(small, 600), recordedTrace(wide, 250, { named: false })]) {
    const { advice } = await adviseOn(text, BUDGET);
    expect(advice.balance).toMatchObject({ balanced: false, moves: [], moved_bytes: 0 });
    expect(adviceText(asIfLongEnough(advice))).toContain('no move would repay its copying');
  }
});

it('separates no streams for a fraction of a second', async () => {
  const tables = [
    { ...TABLE, sizeMib: 1000 },
    { ...TABLE, name: 'wal', kind: 'wal', startMib: 3500, writeShare: 1, pattern: 'scan' },
  ];
  const { advice } = await adviseOn(recordedTrace(tables, 80), { ...BUDGET, mode: 'write-through' });
  expect(advice.separations).toEqual([]);
});

it('names the risk of write-back wherever it advises it, and says when it gains nothing', async () => {
  const reads = recordedTrace([TABLE], 500);
  const { advice } = await adviseOn(reads, { mode: 'write-back' });
  expect(answerOf(advice).join(' ')).toMatch(/prefer write-through.* if it fails, they are lost/);
  expect(advice.warnings.join(' ')).toContain('Mirror the SSD');
  expect(advice.toml).toMatch(/mode = "write-back" # If the SSD fails/);
  expect(JSON.stringify((await adviseOn(reads)).advice)).not.toMatch(/mirror|mode = ."write-back/i);
});

it('gives prices and legends their units', async () => {
  const text = recordedTrace([TABLE], 500);
  const { advice, heatMaps } = await adviseOn(text, { price: parsePrice('256 €') });
  expect(answerOf(advice)[0]).toContain('4 MiB of SSD (costing €1.00 a month, at €256.00 per GiB a month)');
  expect(adviceText(advice)).toMatch(/Cost a month.*\nnone +€0.00/);
  const page = pageOf(advice, heatMaps, 'trace');
  for (const label of ['Requests in a cell:', 'Offset', 'Time']) expect(page).toContain(`>${label}</text>`);
});
