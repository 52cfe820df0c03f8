import { expect, test } from 'vitest';
import { IoError } from '../../src/base/errors.js';
import { DIRTY, MAPPED } from '../../src/mapping/columns.js';
import { LOG_RULES, RECORD_RULES } from '../../src/mapping/recovery-rules.js';
import { RING_OFFSET_BYTES } from '../../src/mapping/ring.js';
import { keyOf, SECTOR_BYTES, startJournal, VOLUME_ID } from './rig.js';

const COMMITS = 150;
const [CLEAN_BLOCK, UNFLUSHED_BLOCK] = [5000, 5001];

/** A clean block in the store, and in the log many commits and then an unflushed write. */
async function killedUnderLoad() {
  const rig = await startJournal();
  rig.set(CLEAN_BLOCK, MAPPED);
  await rig.journal.sealed();
  await rig.commit(0, COMMITS);
  rig.set(UNFLUSHED_BLOCK);
  await rig.journal.appended();
  return rig;
}

/** Flips a bit in every record of the block. */
function flip(bytes, block) {
  const [view, key] = [Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length), Buffer.alloc(8)];
  key.writeDoubleLE(keyOf(block));
  expect(view.includes(key)).toBe(true);
  for (let at = view.indexOf(key); at >= 0; at = view.indexOf(key, at + 1)) view[at + 9] ^= 1;
}

const loseSsd = (rig) => rig.failing.add('read');
const cutPower = (rig) => rig.cutPower();
const damageRing = (rig) => flip(rig.ssd, 1);
const damageCopy = (rig) => flip(rig.store.copy, 1);
const garbleCopy = (rig) => rig.store.copy.fill(0x6b, 2 * SECTOR_BYTES, 3 * SECTOR_BYTES);
const loseCopy = (rig) => (rig.store.readCopy = async () => undefined);

/** Each is the row of LOG_RULES that decides, what happens, and how many blocks are then known. */
const LOG_CASES = [
  [0, 'the same record is damaged in both', [damageRing, damageCopy], 1],
  [0, 'the ring is damaged and the power cut', [damageRing, cutPower], 0],
  [1, 'the daemon is only killed', [], COMMITS + 2],
  [1, 'the ring is damaged', [damageRing], COMMITS + 2],
  [1, 'the ring is wiped', [(rig) => rig.ssd.fill(0, RING_OFFSET_BYTES)], COMMITS + 2],
  [1, 'the middle of the copy is damaged', [damageCopy], COMMITS + 2],
  [1, 'each is damaged in another place', [damageRing, (rig) => flip(rig.store.copy, 140)], COMMITS + 2],
  [2, 'the power is cut', [cutPower], COMMITS + 1],
  [3, "the copy's last sector is garbled", [garbleCopy], COMMITS + 1],
  [3, 'the copy is deleted', [loseCopy], COMMITS + 1],
  [4, 'the SSD is lost', [loseSsd], COMMITS + 2],
  [5, 'the SSD is lost and the power cut', [loseSsd, cutPower], 0],
  [6, 'the SSD and the copy are lost', [loseSsd, loseCopy], 0],
];

test.for(LOG_CASES)('log rule %d: %s', async ([row, , mishaps, blocks]) => {
  const rig = await killedUnderLoad();
  for (const mishap of mishaps) mishap(rig);
  const [evidence, verdict] = LOG_RULES[row];
  if (verdict === 'incomplete') await expect(rig.restart()).rejects.toThrow(/flushed writes may be lost/);
  await rig.restart(async () => 'give up');
  const doubtfulVolumeIds = verdict === 'incomplete' ? [VOLUME_ID] : [];
  expect(rig.recovered.replayed).toMatchObject({ evidence, verdict, doubtfulVolumeIds });
  expect(rig.rolledBack).toEqual(verdict === 'complete' ? [] : [VOLUME_ID]);
  const entries = await rig.entries();
  expect([entries.size, entries.has(CLEAN_BLOCK)]).toEqual([blocks, verdict !== 'incomplete']);
});

test('one unreadable sector of the ring leaves the journal in doubt, but the others are still read', async () => {
  const rig = await killedUnderLoad();
  cutPower(rig);
  const { readAt } = rig.device;
  const stale = rig.ringWrites.at(-3);
  rig.device.readAt = (at, into) =>
    at <= stale && stale < at + into.length ? Promise.reject(new IoError('EIO', 'a bad sector')) : readAt(at, into);
  await rig.restart(async () => 'give up');
  expect([rig.recovered.replayed.ringError, (await rig.entries()).size]).toEqual(['a bad sector', COMMITS]);
});

test('inspecting an incomplete journal changes nothing, so the writes come back with the SSD', async () => {
  const rig = await killedUnderLoad();
  loseSsd(rig);
  cutPower(rig);
  await rig.restart(async () => 'inspect');
  rig.drop(CLEAN_BLOCK);
  await rig.journal.close();
  rig.failing.clear();
  expect((await (await rig.restart()).entries()).size).toBe(COMMITS + 1);
});

test('with no dirty block at stake, an incomplete journal only costs the clean blocks', async () => {
  const rig = await (await startJournal()).restart();
  rig.set(0, MAPPED);
  await rig.journal.sealed();
  rig.drop(0);
  await rig.journal.synced();
  loseSsd(rig);
  cutPower(rig);
  expect((await (await rig.restart()).entries()).size).toBe(0);
});

test('frames behind a torn one never come back in a later run', async () => {
  const rig = await startJournal();
  for (const block of [0, 1, 2]) {
    rig.set(block);
    await rig.journal.appended();
  }
  flip(rig.store.copy, 0);
  rig.store.pageCacheId += '+';
  await rig.restart();
  await rig.commit(7);
  expect([...(await (await rig.restart()).entries()).keys()]).toEqual([7]);
});

const [OLD_SLOT, NEW_SLOT] = [1, 2];
const [IS_DIRTY, IS_CLEAN] = [MAPPED | DIRTY, MAPPED];

/** Each is the row of RECORD_RULES, a block's trusted state, its new one, that slot's verdict, and what follows. */
const RECORD_CASES = [
  [0, IS_CLEAN, IS_DIRTY, 'intact', undefined, { entry: [IS_DIRTY, NEW_SLOT] }],
  [0, IS_CLEAN, IS_DIRTY, 'intact', 'markClean', { entry: [IS_CLEAN, NEW_SLOT] }],
  [1, IS_DIRTY, IS_DIRTY, 'torn', undefined, { entry: [IS_DIRTY, OLD_SLOT], rolledBack: [VOLUME_ID] }],
  [1, IS_CLEAN, IS_DIRTY, 'torn', undefined, { rolledBack: [VOLUME_ID] }],
  [2, IS_DIRTY, IS_DIRTY, 'unreadable', undefined, { entry: [IS_DIRTY, NEW_SLOT] }],
  [3, IS_CLEAN, IS_CLEAN, 'torn', undefined, {}],
  [3, IS_CLEAN, IS_CLEAN, 'unreadable', undefined, {}],
  [4, IS_DIRTY, IS_DIRTY, 'torn', 'markClean', {}],
  [5, IS_DIRTY, IS_DIRTY, 'torn', 'drop', {}],
];

test.for(RECORD_CASES)('record rule %d: from %d to %d, %s, then %s', async ([, before, after, slot, next, outcome]) => {
  const rig = await startJournal();
  rig.set(0, before);
  await rig.journal.sealed();
  rig.slots.set(rig.set(0, after), slot);
  if (next) rig[next](0);
  await rig.journal.appended();
  await rig.restart();
  expect({ entry: (await rig.entries()).get(0), rolledBack: rig.rolledBack }).toEqual({ rolledBack: [], ...outcome });
});

test('every rule has a case', () => {
  const rowsOf = (cases) => [...new Set(cases.map(([row]) => row))];
  expect([rowsOf(LOG_CASES), rowsOf(RECORD_CASES)]).toEqual([[...LOG_RULES.keys()], [...RECORD_RULES.keys()]]);
});

test('slots are written again after a kill, but never once they have been through a power cut', async () => {
  const rig = await startJournal();
  const slot = rig.set(0);
  await rig.journal.appended();
  await rig.restart();
  expect(rig.rewrittenSlots.splice(0)).toEqual([slot]);
  await (await rig.warmUp()).commit(1);
  cutPower(rig);
  rig.failing.add('sync');
  await rig.restart();
  await rig.restart();
  expect([rig.rewrittenSlots, (await rig.entries()).size]).toEqual([[], 2]);
});
