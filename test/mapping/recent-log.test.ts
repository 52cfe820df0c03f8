import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { decodeEntries, HALF_BYTES } from '../../src/mapping/recent-format.js';
import { RecentLog } from '../../src/mapping/recent-log.js';
import { scratchFolder } from '../support/tools.js';

const SALT = 7;
/** Two fill a half. */
const batch = (sequence) => ({ sequence, trustedSequence: 0, records: new Uint8Array(0.4 * HALF_BYTES) });
const sequencesIn = (bytes) => decodeEntries(bytes, SALT).map(({ sequence }) => sequence);

async function openLog(store) {
  const path = join(scratchFolder(), 'recent');
  writeFileSync(path, new Uint8Array(2 * HALF_BYTES));
  const log = await RecentLog.open(path, SALT, store);
  onTestFinished(() => log.close());
  return { log, inFirstHalf: () => sequencesIn(readFileSync(path).subarray(0, HALF_BYTES)) };
}

test('a half is not written again before SQLite has its batches', async () => {
  const stored = [];
  let letThrough = () => {};
  const gate = new Promise((resolve) => (letThrough = resolve));
  const { log, inFirstHalf } = await openLog((entries) => gate.then(() => stored.push(...sequencesIn(entries))));
  for (const sequence of [1, 2, 3, 4]) await log.append(batch(sequence));
  const fifth = log.append(batch(5));
  await sleep(50);
  expect(inFirstHalf()).toEqual([1, 2]);
  letThrough();
  await fifth;
  expect(inFirstHalf()[0]).toBe(5);
  await log.storeAll();
  expect(stored).toEqual([1, 2, 3, 4, 5]);
});

test('appends fail while SQLite cannot take batches, and none is skipped afterwards', async () => {
  const stored = [];
  let isFull = true;
  const { log } = await openLog(async (entries) => {
    if (isFull) throw new Error('disk full');
    stored.push(...sequencesIn(entries));
  });
  for (const sequence of [1, 2, 3]) await log.append(batch(sequence));
  await expect(log.append(batch(4))).rejects.toThrow('disk full');
  isFull = false;
  await log.append(batch(4));
  await log.storeAll();
  expect(stored).toEqual([1, 2, 3, 4]);
});
