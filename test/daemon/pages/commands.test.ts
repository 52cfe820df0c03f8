import { closeSync, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { MIB } from '../../../src/base/units.js';
import { reserveForScan } from '../../../src/config/memory-plan.js';
import { connectNbdDevice } from '../../../src/devices/nbd/nbd-device.js';
import { HintClient } from '../../../src/index.js';
import { ControlClient } from '../../../src/protocols/control/client.js';
import { scan } from '../../../src/scan/client.js';
import { PAGE, postgresPage, postgresPages, SOURCE } from '../../scan/pages.js';
import { TestDaemon, thermocline } from '../../support/daemon.js';
import { eventually } from '../../support/run.js';

const PAGES = 600;
const START = MIB;

function writeBare(daemon, offsetBytes, data) {
  const descriptor = openSync(daemon.volumePath(), 'r+');
  writeSync(descriptor, data, 0, data.length, offsetBytes);
  closeSync(descriptor);
}

function sendHints(daemon, checksum = 'postgres') {
  const pages = { space: 'orders', format: SOURCE.format, page_bytes: PAGE, checksum };
  const ranges = [{ offset_bytes: START, length_bytes: PAGES * PAGE, space_offset_bytes: 0 }];
  const hint = { id: 'orders', volume: 'data', object: SOURCE.object, path: SOURCE.file, kind: 'table', pages, ranges };
  return new HintClient(daemon.stateDir).update({ source: 'test', put: [hint] });
}

async function daemonWithTable() {
  const daemon = new TestDaemon({ config: { metrics: { listen: '127.0.0.1:0' } } });
  writeBare(daemon, START, postgresPages(PAGES));
  await daemon.run('init');
  await daemon.start();
  await sendHints(daemon);
  const client = await connectNbdDevice(daemon.uri());
  onTestFinished(() => client.close().catch(() => {}));
  return { daemon, client };
}

const alarmsOf = async (daemon) => (await daemon.status()).alarms.map(({ kind }) => kind);

test('verify names damage and raises an alarm that outlives a restart, and --repair mends what is cached', async () => {
  const { daemon, client } = await daemonWithTable();
  await client.write(START + 7 * PAGE, postgresPages(1, 7));
  await client.close();
  await daemon.run('drain');
  for (const page of [7, 500]) writeBare(daemon, START + page * PAGE + 5000, Buffer.from('rot'));

  const found = await daemon.attempt('verify', 'orders');
  expect(found.code).toBe(1);
  expect(found.stdout).toMatch(
    /shop.public.orders +\/data\/base\/5\/16384 +500 +checksum\nChecked 600 pages: 598 good/,
  );

  const repaired = await daemon.attempt('verify', '--repair', '--json');
  expect(repaired.code).toBe(1);
  expect(JSON.parse(repaired.stdout).damaged).toMatchObject([
    { page: 7, repair: 'repaired' },
    { page: 500, repair: 'not_cached' },
  ]);
  expect(
    readFileSync(daemon.volumePath())
      .subarray(START, START + 8 * PAGE)
      .equals(postgresPages(8)),
  ).toBe(true);
  const metrics = await (await fetch(/http:\S+\/metrics/.exec(daemon.log)[0])).text();
  for (const line of [
    'verify_pages_total{result="repaired"} 1',
    'verify_damaged_pages 1',
    'alarms{kind="pages_damaged"} 1',
  ]) {
    expect(metrics).toContain(`thermocline_${line}\n`);
  }

  await daemon.stop();
  await daemon.start();
  expect(await alarmsOf(daemon)).toEqual(['pages_damaged']);
  expect((await daemon.attempt('verify')).stderr).toMatch(/knows of no pages yet.\nStart `thermocline agent`/);

  await sendHints(daemon);
  // The schedule finds the other page restored, and lowers the alarm.
  writeBare(daemon, START + 500 * PAGE, postgresPages(1, 500));
  daemon.configure({ verify: { every: '100ms' } });
  await daemon.run('reload');
  await eventually('the scheduled verify', () => daemon.log.includes('finished the scheduled verify'));
  expect(await alarmsOf(daemon)).toEqual([]);
});

test('a run that could check too little has its own exit code, and a scheduled one raises an alarm', async () => {
  const { daemon } = await daemonWithTable();
  await sendHints(daemon, 'none');
  const [all, named] = [await daemon.attempt('verify'), await daemon.attempt('verify', 'orders', '--json')];
  expect(all).toMatchObject({
    code: 3,
    stderr: expect.stringMatching(/only 0 of 600 pages.\n.*pg_checksums --enable/),
  });
  expect(named).toMatchObject({ code: 3, stderr: expect.stringContaining('no page of shop.public.orders') });
  expect(JSON.parse(named.stdout).unchecked_tables).toEqual([SOURCE.object]);
  expect(await alarmsOf(daemon)).toEqual([]);

  daemon.configure({ verify: { every: '100ms' } });
  await daemon.run('reload');
  await eventually('the scheduled verify', () => daemon.log.includes('finished the scheduled verify'));
  expect(await alarmsOf(daemon)).toEqual(['pages_unchecked']);
  await sendHints(daemon);
  await eventually('the alarm to end', async () => (await alarmsOf(daemon)).length === 0);
});

test('a scan is refused if it might take the daemon past its memory limit', () => {
  const plan = { neededBytes: 800 * MIB, limitBytes: 1024 * MIB };
  const first = reserveForScan(plan, [], true);
  expect(() => reserveForScan(plan, [first], true)).toThrow(/leaves the daemon 96 MiB.\nWait for another scan/);
  expect(() => reserveForScan(plan, [0, 0, 0, 0], false)).toThrow('4 scans are running');
});

test('the schedule goes on from where it stopped', async () => {
  const { daemon } = await daemonWithTable();
  await daemon.stop();
  const stored = { version: 1, damaged: [], resume_at: { volume: 'data', offset_bytes: 4 * MIB } };
  writeFileSync(`${daemon.stateDir}/verify.json`, JSON.stringify(stored));
  daemon.configure({ verify: { every: '1s' } });
  await daemon.start();
  await sendHints(daemon);
  const line = await eventually('the run', () => /.*finished the scheduled verify.*/.exec(daemon.log)?.[0]);
  expect(JSON.parse(line).good_pages).toBe(PAGES - (3 * MIB) / PAGE);
});

test('scan sees dirty pages, gives the same result in either place, and keeps a filter by name', async () => {
  const { daemon, client } = await daemonWithTable();
  await client.write(START, postgresPage(0, 9000));
  const changed = (await daemon.run('scan', 'changed', '--since', '0/257')).trim().split('\n');
  expect(changed.map((line) => JSON.parse(line))).toMatchObject([{ page: 0, lsn: '0/2328' }, { page: 599 }]);
  expect(await daemon.run('scan', 'free-space', 'orders')).toMatch(/shop.public.orders +600 +4.7 MiB +585.9 KiB/);

  const source = '\uFEFFfunction filter(page) {\r\n add("pages"); if (page.number % 200 === 0) emit(page.number); }';
  writeFileSync(daemon.path('mine.js'), source, 'utf16le');
  await daemon.run('filter', 'add', 'mine', daemon.path('mine.js'));
  for (const place of ['daemon', 'command']) {
    const { stdout } = await thermocline(['scan', 'mine', '--json', '--place', place, '--state-dir', daemon.stateDir]);
    const totals = [{ object: SOURCE.object, sums: { pages: PAGES } }];
    expect(JSON.parse(`[${stdout.trim().split('\n')}]`)).toMatchObject([
      0,
      200,
      400,
      { totals, pages: { [place]: PAGES } },
    ]);
  }
  expect((await daemon.attempt('scan', 'mime')).stderr).toMatch(/Did you mean "mine"/);
  expect((await daemon.status()).cached_blocks).toBe(2);
});

test('filters that loop, allocate or flood are stopped, while clients are served', async () => {
  const { daemon, client } = await daemonWithTable();
  const control = new ControlClient(daemon.stateDir);
  for (const [body, complaint] of [
    ['for (;;);', /ran for more than 1 s of processor time/],
    ['(globalThis.kept ??= []).push(new Uint8Array(200_000));', /needed more than 64 MiB of memory/],
    ['for (;;) emit(page.file);', /emitted more than 16 KiB for one page/],
  ]) {
    await control.call('PUT', '/v1/filters', { name: 'wild', source: `function filter(page) { ${body} }` });
    let failure = '';
    const options = { filter: 'wild', tables: [], place: 'daemon', onRecords() {} };
    scan(control, options).then(
      () => (failure = 'none'),
      (error) => (failure = error.message),
    );
    const page = Buffer.alloc(PAGE);
    let reads = 0;
    for (; !failure; reads++) await client.read(START, page).then(() => sleep(10));
    expect(failure).toMatch(complaint);
    expect(page.equals(postgresPages(1))).toBe(true);
    // A daemon that ran the filter where it serves would answer none in that second.
    if (body === 'for (;;);') expect(reads).toBeGreaterThan(10);
  }
});
