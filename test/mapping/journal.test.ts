import { expect, test } from 'vitest';
import { KIB } from '../../src/base/units.js';
import { MAPPED } from '../../src/mapping/columns.js';
import { APPENDED } from '../../src/mapping/journal-stages.js';
import { JournalRig, keyOf, SECTOR_BYTES, startJournal, VOLUME_ID } from './rig.js';

test('a commit is one sector and one sync, and never waits for the store', async () => {
  const rig = await startJournal();
  rig.held.add('save');
  await rig.commit(0, 40);
  expect([rig.ringWrites.length, rig.count('sync'), rig.count('save')]).toEqual([40, 40, 0]);
  // Far more commits than the ring has sectors.
  await rig.commit(40, 600);
  expect(rig.count('sync')).toBe(640);
});

test('flushes that arrive during a commit share the next', async () => {
  const rig = await startJournal();
  rig.held.add('sync');
  const flushes = [];
  for (let block = 0; block < 8; block++) {
    flushes.push(rig.watch(rig.commit(block)));
    expect(await flushes[block]()).toBe('waiting');
  }
  await rig.release('sync');
  expect([await flushes[7](), rig.count('sync')]).toEqual(['done', 2]);
});

test('unflushed writes never touch the ring, and records of one event share an append', async () => {
  const rig = await startJournal();
  const outcomes = [];
  for (let block = 0; block < 5; block++) {
    rig.set(block);
    rig.journal.notify(APPENDED, rig.journal.lastSequence, { onJournal: (error) => outcomes.push(error) });
  }
  await rig.journal.appended();
  expect([outcomes, rig.calls]).toEqual([new Array(5).fill(undefined), ['writeCopy']]);
  await rig.journal.sealed();
  expect(rig.ringWrites).toEqual([]);
});

test('whichever sector of the ring a power cut garbles as it is written, the commits before it survive', async () => {
  for (const commits of [1, 2, 59, 60, 61, 62, 130, 400]) {
    const rig = await startJournal({ ringSectors: 5 });
    await rig.commit(0, commits);
    rig.held.add('sync');
    const first = rig.ringWrites.length;
    expect(await rig.watch(rig.commit(commits))()).toBe('waiting');
    rig.ssd.fill(0x6b, rig.ringWrites[first], rig.ringWrites[first] + SECTOR_BYTES);
    rig.cutPower();
    rig.held.clear();
    await rig.restart();
    expect([(await rig.entries()).size, rig.rolledBack]).toEqual([commits, [VOLUME_ID]]);
  }
});

test.for([
  ['ring', { ringSectors: 2 }, (rig) => rig.cutPower()],
  ['copy', { copyBytes: 4 * KIB }, (rig) => rig.failing.add('read')],
])('a full %s waits for the store, and overwrites nothing that it lacks', async ([, options, loseTheOther]) => {
  const rig = await startJournal(options);
  rig.held.add('save');
  let commits = 0;
  while ((await rig.watch(rig.commit(commits))()) === 'done') commits++;
  expect(commits).toBeGreaterThan(50);
  rig.held.clear();
  loseTheOther(rig);
  await rig.restart();
  expect((await rig.entries()).size).toBeGreaterThanOrEqual(commits);
});

test('records that fit in neither go to the store, and commits go on in the ring behind them', async () => {
  const rig = await startJournal({ ringSectors: 2, copyBytes: 4 * KIB });
  for (let block = 0; block < 1000; block++) rig.set(block);
  await rig.journal.trusted();
  expect(rig.ringWrites).toEqual([]);
  await rig.commit(1000, 3);
  expect(rig.ringWrites.length).toBe(3);
  rig.cutPower();
  expect((await (await rig.restart()).entries()).size).toBe(1003);
});

test('the store learns that a volume has dirty blocks before the ring alone holds one', async () => {
  const rig = await new JournalRig().restart();
  rig.held.add('save');
  const flush = rig.watch(rig.commit(0));
  expect([await flush(), rig.ringWrites]).toEqual(['waiting', []]);
  await rig.release('save');
  expect([await flush(), rig.store.readState().run.dirtyVolumeIds]).toEqual(['done', [VOLUME_ID]]);
});

test('the store forgets that again once the volume is clean for good', async () => {
  const rig = await startJournal();
  rig.journal.noteVolumeClean(VOLUME_ID);
  rig.journal.tick();
  await rig.release();
  expect(rig.store.readState().run.dirtyVolumeIds).toEqual([]);
  await rig.commit(0);
  expect(rig.store.readState().run.dirtyVolumeIds).toEqual([VOLUME_ID]);
});

test('a slot is reusable only once a synced frame calls the record trusted', async () => {
  const rig = await startJournal();
  await rig.commit(0);
  const sequence = rig.journal.lastSequence;
  expect(rig.journal.reusableSequence).toBeLessThan(sequence);
  await rig.commit(1);
  expect(rig.journal.reusableSequence).toBeGreaterThanOrEqual(sequence);
});

test('nor before the copy has that record, by which a start without the SSD goes', async () => {
  const rig = await startJournal();
  rig.held.add('writeCopy');
  const sequences = [];
  for (const block of [0, 1]) {
    await rig.watch(rig.commit(block))();
    sequences.push(rig.journal.lastSequence);
  }
  expect([rig.count('sync'), rig.journal.reusableSequence < sequences[0]]).toEqual([2, true]);
});

test('a commit vouches for the one before even if its records are older than the end of that', async () => {
  const rig = await startJournal();
  rig.held.add('sync');
  await rig.watch(rig.commit(0))();
  rig.set(1);
  await rig.journal.appended();
  rig.held.add('writeCopy');
  await rig.watch(rig.commit(2))();
  await rig.release('sync');
  rig.cutPower();
  rig.held.clear();
  rig.slots.set(1, 'torn');
  expect((await (await rig.restart()).entries()).has(0)).toBe(true);
});

test('after a failed sync of the SSD its blocks are in doubt, and the store takes over', async () => {
  const rig = await startJournal();
  await rig.commit(0);
  rig.failing.add('sync');
  await rig.commit(1);
  expect([rig.journal.ssdSyncFailed, rig.keysInDoubt]).toEqual([true, [keyOf(1)]]);
  expect(rig.store.readState().run).toMatchObject({ usesRing: false, dirtyVolumeIds: [] });
  rig.failing.clear();
  rig.cutPower();
  rig.slots.set(2, 'torn');
  expect([...(await (await rig.restart()).entries()).keys()]).toEqual([0]);
});

test.for([
  ['is bypassed', (rig) => Object.assign(rig.device, { isBypassed: true })],
  ['just hangs', () => {}],
])('a drop is synced by the store while the SSD %s', async ([, prepare]) => {
  const rig = await startJournal();
  rig.held.add('sync');
  prepare(rig);
  rig.drop(0);
  const drop = rig.watch(rig.journal.synced());
  expect(await drop()).toBe(rig.device.isBypassed ? 'done' : 'waiting');
  rig.journal.tick();
  rig.journal.tick();
  expect(await drop()).toBe('done');
});

test('a write fails only if both the copy and the store do, and the next goes through again', async () => {
  const rig = await startJournal();
  rig.failing.add('writeCopy');
  await rig.commit(0);
  expect(rig.journal.failure.message).toMatch(/writeCopy/);
  rig.failing.add('save');
  await expect(rig.commit(1)).rejects.toThrow('save is broken');
  rig.failing.delete('writeCopy');
  rig.journal.tick();
  await rig.watch(Promise.resolve())();
  await rig.commit(2);
  rig.failing.clear();
  await rig.journal.sealed();
  expect([rig.journal.failure, (await rig.entries()).size]).toEqual([undefined, 3]);
});

test('after a clean stop nothing depends on the ring or the copy', async () => {
  const rig = await startJournal();
  await rig.commit(0, 3);
  rig.set(3, MAPPED);
  await rig.journal.close();
  rig.cutPower();
  rig.failing.add('read');
  await rig.restart();
  expect([rig.recovered.replayed.verdict, (await rig.entries()).size]).toEqual(['complete', 4]);
});
