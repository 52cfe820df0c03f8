import { setImmediate as settle } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Columns, DIRTY, MAPPED } from '../../src/mapping/columns.js';
import { Journal } from '../../src/mapping/journal.js';

/** A FLUSH of batch 2, whose two syncs end when the test says so. */
async function startFlush() {
  const flush = { declared: [], outcome: 'waiting', endSlotSync: undefined, logSync: undefined };
  const store = {
    append: async (batch) => void flush.declared.push(batch.trustedSequence),
    sync: () => new Promise((resolve, reject) => (flush.logSync = { resolve, reject })),
  };
  const syncSlots = () => new Promise((resolve) => (flush.endSlotSync = resolve));
  const columns = new Columns(1, 4096);
  columns.states[0] = MAPPED | DIRTY;
  const journal = new Journal(columns, store, syncSlots, { sequence: 1, frozenSequence: undefined });
  journal.recordSet(0);
  journal.trusted().then(
    () => (flush.outcome = 'done'),
    () => (flush.outcome = 'failed'),
  );
  await settle();
  return { flush, journal };
}

test.each([
  ['resolve', 'done'],
  ['reject', 'failed'],
])('a batch is declared once its slots are synced, and FLUSH still waits for the log to %s', async (end, outcome) => {
  const { flush, journal } = await startFlush();
  flush.endSlotSync(true);
  await settle();
  expect(flush).toMatchObject({ declared: [1, 2], outcome: 'waiting' });
  flush.logSync[end]();
  await settle();
  expect([flush.outcome, journal.sealedSequence]).toEqual([outcome, 1]);
});

test('a synced log declares nothing before the slots are synced, or if that fails', async () => {
  const { flush, journal } = await startFlush();
  flush.logSync.resolve();
  await settle();
  expect(flush).toMatchObject({ declared: [1], outcome: 'waiting' });
  flush.endSlotSync(false);
  await settle();
  expect([flush.declared, journal.isFrozen]).toEqual([[1], true]);
});
