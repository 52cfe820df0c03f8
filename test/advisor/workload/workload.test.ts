import { describe, expect, it } from 'vitest';
import { streamRequestMs } from '../../../src/advisor/placement/interference.js';
import { BlockUsage } from '../../../src/advisor/workload/block-usage.js';
import { ExtentUsage } from '../../../src/advisor/workload/extent-usage.js';
import { heatMaps } from '../../../src/advisor/workload/heat-map.js';
import { withSample } from '../../../src/advisor/workload/sample.js';
import { surveyTrace } from '../../../src/advisor/workload/survey.js';
import { describePeers, describeWhole } from '../../../src/advisor/workload/workload.js';
import { GIB, MIB } from '../../../src/base/units.js';
import { requestMs } from '../../../src/devices/model/profile.js';
import { PRESET_PROFILES } from '../../../src/devices/model/profile-presets.js';
import { batchesOf, withSpooledTrace } from '../../../src/trace/spool.js';
import { saveTrace } from '../../support/traces.js';
import { PAGE, recordedTrace } from '../traces.js';

const HDD = PRESET_PROFILES.get('hdd');

const withSurvey = (text, use) => withSpooledTrace(saveTrace(text), {}, (trace) => use(surveyTrace(trace, HDD, true)));
const objectsOf = (survey) =>
  Object.fromEntries(
    describePeers(
      survey,
      survey.parts.filter(({ name }) => name),
    ).map((row) => [row.name, row]),
  );
const traceOf = (lines) =>
  ['thermocline trace 1', `volume 0 ${GIB} v`, 'object 1 a', 'object 2 b', ...lines, 'end'].join('\n');
const read = (ms, page, object = 1) => `${ms} ${ms} 0 read ${page * PAGE} ${PAGE} ${object} table 0 unknown`;

describe('the workload description', () => {
  it('finds that a 10-unit burst inside a 100-unit one overlaps 100% and 10%', async () => {
    const lines = [];
    for (let ms = 0; ms <= 100_000; ms += 125) {
      lines.push(read(ms, ms / 125));
      if (ms >= 40_000 && ms < 50_000) lines.push(read(ms, 50_000 + ms, 2));
    }
    const { a, b } = await withSurvey(traceOf(lines), objectsOf);
    expect(a).toMatchObject({ burst_overlaps: [{ name: 'b', share: 0.1 }], burst_seconds: 100, gap_seconds: 0 });
    expect(b).toMatchObject({ burst_overlaps: [{ name: 'a', share: 1 }], burst_seconds: 10, gap_seconds: 90 });
    expect(b).toMatchObject({ reads_per_second: 0.8, peak_requests_per_second: 8, run_length: 1 });
    expect(a.run_length).toBe(801);
  });

  it("gives BORG's figures: data touched, the hottest fifth's share and reuse between periods", async () => {
    // In each of 8 periods, 20 hot pages are read 3 times and 10 new pages once.
    const pages = Array.from({ length: 8 }, (_, period) => [
      ...Array.from({ length: 60 }, (_, index) => index % 20),
      ...Array.from({ length: 10 }, (_, index) => 100 + 10 * period + index),
    ]).flat();
    const whole = await withSurvey(traceOf(pages.map((page, index) => read(index, page))), describeWhole);
    expect(whole.touched_bytes).toBe(100 * PAGE);
    expect(whole.hottest_fifth_share).toBeCloseTo(480 / 560);
    expect(whole.period_overlap).toBeCloseTo(20 / 30);
  });

  it('has no rates for a trace without times', async () => {
    const whole = await withSurvey('fio version 2 iolog\n/v add\n/v write 0 4096\n/v write 4096 4096\n', describeWhole);
    expect(whole).toMatchObject({ writes: 2, run_length: 2, writes_per_second: null, burst_seconds: null });
  });

  it('maps requests by offset and time', async () => {
    const [map] = await withSurvey(traceOf([read(0, 0), read(1, 1), read(1000, 127)]), heatMaps);
    expect(map).toMatchObject({ volume: 'v', start_bytes: 0, end_bytes: MIB });
    expect([map.requests[0][0], map.requests.at(-1).at(-1)]).toEqual([2, 1]);
  });
});

describe('in bounded memory', () => {
  it('estimates the data touched from a sample of its blocks', () => {
    const census = new BlockUsage(4096);
    const touch = { part: 0, period: 0, isWrite: false, ms: 1, avoidable: true };
    for (let pass = 0; pass < 2; pass++) for (let key = 0; key < 200_000; key++) census.add(2 ** 40 + key, touch);
    expect(census.bytesOf(census.count) / (200_000 * 4096)).toBeCloseTo(1, 1);
    expect(new Set(census.touches.subarray(0, census.count))).toEqual(new Set([2]));
  });

  it('widens extents, and loses none of their time', () => {
    const census = new ExtentUsage();
    for (let index = 0; index < 200_000; index++) census.add(0, index * MIB, PAGE, 0, 1);
    expect(census.extentBytes).toBe(4 * MIB);
    expect(census.list().map(({ diskMs }) => diskMs)).toEqual(Array(50_000).fill(4));
  });

  it('samples hot and cold extents in proportion', async () => {
    const tables = [
      { name: 'hot', startMib: 0, sizeMib: 8, weight: 1 },
      { name: 'cold', startMib: 1000, sizeMib: 400, weight: 1 },
    ];
    const requests = await withSurvey(recordedTrace(tables, 20_000), (survey) =>
      withSample(survey, 4, async (sample) => [...batchesOf(sample)].flat()),
    );
    for (const objectId of [1, 2]) {
      expect(requests.filter(({ hint }) => hint.objectId === objectId).length / 2500).toBeCloseTo(1, 1);
    }
    expect(new Set(requests.map(({ offsetBytes }) => Math.floor(offsetBytes / MIB))).size).toBe(102);
  });
});

it("prices a stream as Ozmen does: on a disk, sequential I/O's advantage is gone with two streams", () => {
  const [sequentialMs, randomMs] = ['sequential_read', 'random_read'].map((pattern) => requestMs(HDD, pattern, PAGE));
  expect(streamRequestMs(HDD, PAGE, Infinity, 1)).toBeCloseTo(sequentialMs);
  expect(streamRequestMs(HDD, PAGE, Infinity, 1.5)).toBeCloseTo((sequentialMs + randomMs) / 2);
  expect(streamRequestMs(HDD, PAGE, Infinity, 100)).toBeCloseTo(randomMs);
  expect(streamRequestMs(HDD, PAGE, 1, 1)).toBeCloseTo(randomMs);
});
