import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, stringify } from 'smol-toml';
import { describe, expect, it, onTestFinished } from 'vitest';
import { SetupSimulator } from '../../src/advisor/placement/setup-simulator.js';
import { questionOf } from '../../src/advisor/question.js';
import { answerOf } from '../../src/advisor/report/answer.js';
import { growthOf } from '../../src/advisor/workload/growth.js';
import { withSample } from '../../src/advisor/workload/sample.js';
import { surveyTrace } from '../../src/advisor/workload/survey.js';
import { MIB } from '../../src/base/units.js';
import { adviceText } from '../../src/cli/output/advice-text.js';
import { loadConfig } from '../../src/config/load.js';
import { PRESET_PROFILES } from '../../src/devices/model/profile-presets.js';
import { compileRules } from '../../src/hints/rules.js';
import { SimulationPool } from '../../src/simulator/pool.js';
import { simulate } from '../../src/simulator/simulate.js';
import { withSpooledTrace } from '../../src/trace/spool.js';
import { openInChromium } from '../support/chromium.js';
import { startDaemon, TestDaemon, thermocline } from '../support/daemon.js';
import { runTool } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';
import { saveTrace } from '../support/traces.js';
import { adviseOn, recordedTrace } from './traces.js';

const SKEWED = [
  { name: 'hot', startMib: 0, sizeMib: 5, weight: 8, writeShare: 0.2 },
  { name: 'cold', startMib: 1000, sizeMib: 64, weight: 2 },
];
/** Someone has pinned an archive whose pages are never read twice, which leaves the two small tables no room. */
const POLLUTED = [
  { name: 'shop.public.orders', startMib: 0, sizeMib: 3, weight: 3 },
  { name: 'shop.public.orders_pkey', kind: 'index', startMib: 100, sizeMib: 1, weight: 1 },
  { name: 'shop.public."<img src=x onerror=alert(1)>&amp;"', priority: 10, startMib: 1000, sizeMib: 2000, weight: 2 },
  { name: 'wal', kind: 'wal', priority: 7, startMib: 3500, sizeMib: 1, weight: 1, writeShare: 1, pattern: 'scan' },
];

const adviceOn = async (text, flags) => (await adviseOn(text, flags)).advice;

describe('advise', () => {
  it('finds the hot set, and recommends what the simulator bears out, in TOML that serve accepts', async () => {
    const path = saveTrace(recordedTrace(SKEWED, 4000, { named: false }));
    const advice = JSON.parse(
      (await thermocline(['advise', path, '--json', '--price', '1024', '--mode', 'write-back'])).stdout,
    );
    const { recommended, frontier } = advice;
    expect(recommended.reason).toBe('knee');
    expect(recommended.cache_bytes / MIB).toBeGreaterThanOrEqual(5);
    expect(recommended.cache_bytes / MIB).toBeLessThanOrEqual(16);
    expect(frontier.length).toBeGreaterThan(3);
    for (const point of frontier) expect(point.cost_per_month).toBe(point.cache_bytes / MIB);
    const job = { policy: recommended.policy, cacheBytes: recommended.cache_bytes };
    const simulated = await withSpooledTrace(path, {}, (trace) => simulate(trace, job));
    expect(recommended.hdd_seconds).toBe(simulated.hddSeconds);

    const { cache, memory } = parse(advice.toml);
    const daemon = await startDaemon({ config: { cache: { ...cache, path: 'ssd.img' }, memory } });
    expect(await daemon.status()).toMatchObject({ mode: 'write-back', policy: recommended.policy });
  });

  it('estimates from a sample what a full run gives, within 10%', async () => {
    const table = { name: 't', startMib: 0, sizeMib: 100, weight: 1, writeShare: 0.2, pattern: (r) => r.next() ** 2 };
    const question = await questionOf({});
    const pool = new SimulationPool();
    onTestFinished(() => pool.close());
    const setups = [{ cacheBytes: 24 * MIB, policy: question.policy, mode: 'write-back' }];
    const [full, sampled] = await withSpooledTrace(saveTrace(recordedTrace([table], 20_000)), {}, async (trace) => {
      const survey = surveyTrace(trace, PRESET_PROFILES.get('hdd'), true);
      const run = (factor) =>
        withSample(survey, factor, (part) =>
          new SetupSimulator(pool, question, part, factor, survey.whole.reads).run(setups, () => {}),
        );
      return [...(await run(1)), ...(await run(4))];
    });
    expect(Math.abs(sampled.cost.hdd_seconds / full.cost.hdd_seconds - 1)).toBeLessThan(0.1);
  });

  it('meets a service level with less SSD than the knee, or says that nothing does', async () => {
    const text = recordedTrace([{ name: 't', startMib: 0, sizeMib: 10, weight: 1 }], 5000, { named: false });
    const met = await adviceOn(text, { sla: { speedUp: 2 } });
    expect(met.recommended).toMatchObject({ reason: 'sla' });
    expect(met.recommended.io_seconds).toBeLessThanOrEqual(met.uncached.io_seconds / 2);
    for (const point of met.frontier.filter(({ cache_bytes }) => cache_bytes < 0.9 * met.recommended.cache_bytes)) {
      expect(point.io_seconds).toBeGreaterThan(met.sla.max_io_seconds);
    }
    expect(met.recommended.cache_bytes).toBeLessThan(met.knee_bytes);

    const unmet = await adviceOn(text, { sla: { speedUp: 3 }, budget: { money: 4 }, price: { amount: 1024 } });
    expect(unmet).toMatchObject({ sla: { met: false }, recommended: { reason: 'budget', cache_bytes: 4 * MIB } });
    expect(answerOf(unmet)[0]).toMatch(/^No set-up within the budget meets the service level/);
  });

  it('meets a service level with rules, on less SSD than the policy alone needs', async () => {
    const flags = { sla: { speedUp: 2.1 }, memorySize: 0, mode: 'write-back' };
    const advice = await adviceOn(recordedTrace(POLLUTED, 4000), flags);
    expect(advice).toMatchObject({ sla: { met: true }, placement: { adopted: true } });
    const here = advice.frontier.find(({ cache_bytes }) => cache_bytes === advice.recommended.cache_bytes);
    expect(advice.recommended.io_seconds).toBeLessThanOrEqual(advice.sla.max_io_seconds);
    expect(here.io_seconds).toBeGreaterThan(advice.sla.max_io_seconds);
  });

  it('gives rules that the daemon applies to the right tables, and a page that shows their names as text', async (context) => {
    needs(context, 'chromium');
    const daemon = new TestDaemon({ config: { cache: { dirty_limit: '40%' }, memory: { size: '0' } } });
    const page = daemon.path('advice.html');
    // The archive is left alone at the end, or the trace would be too short for any rule.
    const ending = POLLUTED.map((table) => ({ ...table, endsAtShare: table.priority === 10 ? 0.87 : 1 }));
    const trace = saveTrace(recordedTrace(ending, 4000));
    const advice = JSON.parse(await daemon.run('advise', trace, '--budget', '5MiB', '--json', '--html', page));
    expect(advice.placement).toMatchObject({ adopted: true });
    expect(advice.placement.hdd_seconds).toBeLessThan(0.97 * advice.placement.hdd_seconds_without);

    const { cache, memory, rule, ...others } = parse(readFileSync(daemon.configPath, 'utf8'));
    writeFileSync(daemon.configPath, `${stringify(others)}\n${advice.toml}`);
    await daemon.run('init');
    await daemon.start();
    const config = loadConfig(daemon.configPath);
    expect(config.cache.settings.dirtyLimit).toBe(0.4);
    const verdictOf = compileRules({ rules: config.rule, priorities: {} });
    const advised = Object.fromEntries(advice.objects.map(({ name, action }) => [name, action]));
    for (const { name, kind = 'table' } of POLLUTED) {
      const { priority } = verdictOf({ volume: 'data', object: name, kind, table: name.replace('_pkey', '') });
      expect(['pin', 'bypass'].includes(priority) ? priority : 'cache', name).toBe(advised[name]);
    }
    expect(advised.wal).toBe('cache');
    expect(advised['shop.public.orders']).not.toBe('bypass');
    expect(advised[POLLUTED[2].name]).not.toBe('pin');

    const browser = await openInChromium(page);
    const seen = await browser.evaluate(() => ({
      answer: document.querySelector('#answer p').textContent,
      names: [...document.querySelectorAll('#objects td:first-child')].map((cell) => cell.textContent),
      toml: document.querySelector('pre').textContent,
      foreign: document.querySelectorAll('img, script, link, iframe').length,
      points: document.querySelectorAll('.frontier circle.point').length,
      bars: [...document.querySelectorAll('.policies rect')].filter((bar) => bar.getBBox().width > 10).length,
      heatWidth: Math.max(...[...document.querySelectorAll('.heat path')].map((path) => path.getBBox().width)),
      overflows: document.documentElement.scrollWidth > innerWidth,
    }));
    expect(seen).toMatchObject({ foreign: 0, overflows: false, toml: advice.toml.trimEnd() });
    expect(seen.answer).toMatch(/^Write-back: yes, with 5 MiB of SSD/);
    expect(seen.names.toSorted()).toEqual(POLLUTED.map(({ name }) => name).sort());
    expect([seen.points, seen.bars]).toEqual([advice.frontier.length + 1, advice.policies.length]);
    expect(seen.heatWidth).toBeGreaterThan(700);
    expect(browser.requestedUrls()).toEqual([`file://${page}`]);
    expect(browser.complaints()).toEqual([]);
  });

  it('balances what misses the cache, and separates a log from the random reads beside it', async () => {
    const tables = [
      { name: 'cached', startMib: 0, sizeMib: 0.25, weight: 8, volume: 1 },
      { name: 'large', startMib: 0, sizeMib: 2000, weight: 4 },
      { name: 'small', startMib: 2000, sizeMib: 1000, weight: 3 },
      { name: 'wal', kind: 'wal', startMib: 3500, sizeMib: 100, weight: 2, writeShare: 1, pattern: 'scan' },
    ];
    const { balance, separations } = await adviceOn(recordedTrace(tables, 3000), {
      mode: 'write-through',
      budget: { bytes: 4 * MIB },
    });
    expect(balance.moves.length).toBeGreaterThan(0);
    for (const move of balance.moves) expect(move).toMatchObject({ from: 'disk0', to: 'disk1' });
    expect(balance.busiest_hdd_seconds).toBeLessThan(0.65 * balance.busiest_hdd_seconds_before);
    expect(separations).toMatchObject([{ name: 'wal', volume: 'disk0', from: ['large', 'small'] }]);
  });

  it('leads with a sentence for each mode, and configures write-through unless asked, reading standard input', async () => {
    const text = recordedTrace([{ name: 't', startMib: 0, sizeMib: 2, weight: 1, writeShare: 1 }], 2000, {
      named: false,
    });
    const advising = runTool('sh', ['-c', 'exec "$0" dist/cli.js advise - < "$1"', process.execPath, saveTrace(text)]);
    expect((await advising).replaceAll('\n', ' ')).toContain('and run `thermocline reload`');
    expect(await advising).toMatch(
      /^Write-through: no, with 4 MiB .*\n\nWrite-back: yes, with 4 MiB [\s\S]*mode = "write-through"[\s\S]*Query plans/,
    );
  });

  it('gives only a lower bound and a time to record while the touched data grows, and that time is enough', async () => {
    const table = { name: 't', startMib: 0, sizeMib: 16, weight: 1 };
    const log = { name: 'wal', startMib: 100, sizeMib: 1000, weight: 1, writeShare: 1, pattern: 'scan' };
    const short = await adviceOn(recordedTrace([table, log], 1000, { named: false }));
    expect(short.growth).toMatchObject({ too_short: true, record_seconds: 120 });
    expect(short.warnings[0]).toMatch(/^This trace is too short/);
    expect(short.toml).toMatch(/^# The trace was too short/);
    expect(adviceText(short)).toMatch(
      /^This trace is too short to size a cache: record for about 2 min[\s\S]*at\sleast/,
    );
    expect(adviceText(short)).not.toMatch(/\[cache\]|Write-through: |advised/);
    const growth = await withSpooledTrace(saveTrace(recordedTrace([table, log], 12_000)), {}, (trace) =>
      growthOf(surveyTrace(trace, PRESET_PROFILES.get('hdd'), false)),
    );
    expect(growth.too_short).toBe(false);
  });

  it('records the running daemon', async (context) => {
    needs(context, 'fio');
    const daemon = await startDaemon();
    expect((await daemon.attempt('advise', '--record', '10ms')).stderr).toContain('served no requests');
    const advising = daemon.attempt('advise', '--record', '1s', '--json');
    let ended = false;
    void advising.then(() => (ended = true));
    const load = ['--name=load', '--ioengine=nbd', `--uri=${daemon.uri()}`, '--rw=randread', '--bs=8k', '--size=2m'];
    while (!ended) await runTool('fio', [...load, '--rate_iops=200']);
    const { volumes, recommended } = JSON.parse((await advising).stdout);
    expect(volumes).toMatchObject([{ name: 'data', size_bytes: 64 * MIB, mean_request_bytes: 8192, writes: 0 }]);
    expect(recommended.memory_bytes).toBe(2 * MIB);
  });

  it('refuses mistakes before any work, and overwrites nothing', async () => {
    const trace = saveTrace(recordedTrace(SKEWED, 10));
    for (const [args, message] of [
      [[], 'no trace to advise on'],
      [[trace, '--budget', '40'], 'the SSD has no price'],
      [[trace, '--budget', '1MiB'], 'the smallest cache is 4 MiB'],
      [[trace, '--html', trace], 'holds something else'],
      [[trace, '--html', '-'], 'not the name of a file'],
      [[trace, '--html', `${trace}.d/`], 'not the name of a file'],
      [[trace, '--html', join(trace, 'page.html')], 'Cannot write'],
      [[trace, '--html', join(scratchFolder(), 'no', 'page.html')], 'Cannot write'],
    ]) {
      expect(await thermocline(['advise', ...args])).toMatchObject({
        code: 1,
        stderr: expect.stringContaining(message),
      });
    }
    expect(readFileSync(trace, 'utf8')).toBe(recordedTrace(SKEWED, 10));
  });
});
