import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { connectNbdDevice } from '../../src/devices/nbd/nbd-device.js';
import { startDaemon, TestDaemon } from '../support/daemon.js';
import { refused } from './scenario.js';

const [PAGE, COMMITS] = [8 * KIB, 30];
const pageOf = (number) => Buffer.alloc(PAGE, `page ${number} `);
const FLUSHED = Buffer.concat(Array.from({ length: COMMITS }, (_, number) => pageOf(number)));
const COPY = 'state/mapping.sqlite-recent';

/** A daemon that was killed with its commits in the ring and the copy, since it never ticks. */
async function killedAfterCommits(options) {
  const daemon = new TestDaemon(options);
  await daemon.run('init');
  await daemon.start({ env: { NODE_OPTIONS: `--import=${new URL('no-ticks.mjs', import.meta.url)}` } });
  const client = await connectNbdDevice(daemon.uri());
  for (let number = 0; number < COMMITS; number++) {
    await client.write(MIB + number * PAGE, pageOf(number));
    await client.flush();
  }
  await daemon.kill();
  await client.close().catch(() => {});
  return daemon;
}

function edit(path, change) {
  const bytes = readFileSync(path);
  change(bytes);
  writeFileSync(path, bytes);
}

/** The copy is lost, and a mapping that is another file stands for another boot. */
function cutPower(daemon) {
  edit(daemon.path(COPY), (bytes) => bytes.fill(0));
  const path = daemon.path('state/mapping.sqlite');
  writeFileSync(`${path}.moved`, readFileSync(path));
  renameSync(`${path}.moved`, path);
}

async function expectCommits(daemon) {
  await daemon.start();
  const [client, content] = [await connectNbdDevice(daemon.uri()), Buffer.alloc(FLUSHED.length)];
  await client.read(MIB, content);
  await client.close();
  expect(content.equals(FLUSHED)).toBe(true);
}

test.for([
  ['a garbled sector of the copy', COPY, (bytes) => bytes.fill(0x6b, 0, 4 * KIB), /not be reconnected/],
  ['a flipped bit in the copy', COPY, (bytes) => (bytes[400] ^= 1), /mended/],
  ['a flipped bit in each sector of the ring', 'ssd.img', flipInRing, /mended/],
])('flushed writes outlive %s', async ([, name, damage, report]) => {
  const daemon = await killedAfterCommits();
  edit(daemon.path(name), damage);
  await expectCommits(daemon);
  expect(daemon.log).toMatch(report);
});

function flipInRing(ssd) {
  for (let at = 12 * KIB; at < 128 * KIB; at += 4 * KIB) ssd[at + 50] ^= 1;
}

test('after a power cut, the SSD is needed to call a volume whole, and brings every flushed write back', async () => {
  const daemon = await killedAfterCommits();
  cutPower(daemon);
  renameSync(daemon.path('ssd.img'), daemon.path('away.img'));
  for (const command of ['serve', 'drain']) await refused(daemon, [command], /"data" may lack flushed writes/);
  expect((await daemon.status()).alarms).toContainEqual(
    expect.objectContaining({ kind: 'start_refused', volume: 'data' }),
  );
  expect((await daemon.attempt('lost')).stderr).toMatch(/list for "data" may be incomplete/);

  renameSync(daemon.volumePath(), daemon.path('unplugged.img'));
  await refused(daemon, ['discard', 'data', '--force'], /Nothing was changed/);
  renameSync(daemon.path('unplugged.img'), daemon.volumePath());

  renameSync(daemon.path('away.img'), daemon.path('ssd.img'));
  expect(await daemon.status()).toMatchObject({ dirty_blocks: 2 * COMMITS });
  await expectCommits(daemon);
});

test('if the SSD is gone for good, each volume that took writes must be discarded', async () => {
  const daemon = await startDaemon({ volumes: { data: 8 * MIB, other: 8 * MIB, idle: 8 * MIB } });
  for (const name of ['data', 'other']) {
    const client = await connectNbdDevice(daemon.uri(name));
    await client.write(2 * MIB, pageOf(1));
    await client.flush();
    await client.close();
  }
  await daemon.kill();
  cutPower(daemon);
  renameSync(daemon.path('ssd.img'), daemon.path('away.img'));
  await refused(daemon, ['discard', 'data'], /unknown amount, at least 8 KiB/);
  await daemon.run('discard', 'data', '--force');
  await refused(daemon, ['serve'], /"other" may lack flushed writes/);
  await daemon.run('discard', 'other', '--force');
  await daemon.start();
});
