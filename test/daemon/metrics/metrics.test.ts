import { execFileSync } from 'node:child_process';
import { rmSync, truncateSync } from 'node:fs';
import { expect, test } from 'vitest';
import { TestDaemon } from '../../support/daemon.js';
import { driftOf } from '../../support/manual.js';
import { eventually } from '../../support/run.js';
import { needs } from '../../support/tools.js';
import { metricsUrl, qemuIo, startMeteredDaemon } from './metered-daemon.js';

const page = async (url) => (await fetch(`${url}/metrics`)).text();

/** Values by series, without the prefix: `dirty_bytes{volume="data"}`. */
async function scrape(url) {
  const lines = (await page(url)).matchAll(/^thermocline_(\S+) (\S+)$/gm);
  return Object.fromEntries([...lines].map(([, series, value]) => [series, Number(value)]));
}

test('metrics count what a client did, and pass promtool', async (context) => {
  needs(context, 'qemu-io', 'promtool');
  const { daemon, url } = await startMeteredDaemon();
  await qemuIo(daemon.uri(), ['read 8M 8k', 'read 8M 8k', 'read 8M 4k', 'write 32M 16k']);

  await scrape(url);
  const metrics = await scrape(url);
  expect(metrics).toMatchObject({
    'read_misses_total{volume="data"}': 1,
    'read_hits_total{volume="data",tier="ram"}': 2,
    'read_hits_total{volume="data",tier="ssd"}': 0,
    'read_misses_total{volume="wal"}': 0,
    'writes_total{volume="data"}': 1,
    'dirty_bytes{volume="data"}': 16_384,
    'request_bytes_total{volume="data",operation="read"}': 20_480,
    'request_errors_total{volume="wal",operation="write"}': 0,
    'request_duration_seconds_count{volume="data",operation="read",tier="volume"}': 1,
    'request_duration_seconds_bucket{volume="data",operation="read",tier="ram",le="+Inf"}': 2,
    'volume_size_bytes{volume="wal"}': 16_777_216,
    'alarms{kind="data_lost"}': 0,
  });
  expect(metrics['io_cost_seconds{volume="data",tier="volume",operation="read"}']).toBeGreaterThan(0);
  execFileSync('promtool', ['check', 'metrics'], { input: await page(url) });

  await daemon.run('drain');
  expect(await scrape(url)).toMatchObject({
    'dirty_bytes{volume="data"}': 0,
    'cleaned_bytes_total{volume="data"}': 16_384,
    'volume_io_bytes_total{volume="data",operation="write"}': 16_384,
  });
});

test('the reference lists every metric, and no other', async () => {
  const { url } = await startMeteredDaemon();
  const names = [...(await page(url)).matchAll(/^# TYPE thermocline_(\w+)/gm)].map(([, name]) => name);
  expect(names).toContain('dirty_bytes');
  expect(driftOf('docs/reference/metrics.md', names)).toEqual({ needARow: [], notInTheCode: [] });
});

test('health turns to 503 when dirty data is lost', async (context) => {
  needs(context, 'qemu-io');
  const { daemon, url } = await startMeteredDaemon();
  const healthy = await fetch(`${url}/health`);
  expect([healthy.status, await healthy.json()]).toEqual([200, { healthy: true, alarms: [] }]);

  await qemuIo(daemon.uri(), ['write 32M 16k']);
  truncateSync(daemon.path('ssd.img'), 0);
  await daemon.attempt('scrub');
  await eventually('an alarm', async () => (await fetch(`${url}/health`)).status === 503);
  const { alarms } = await (await fetch(`${url}/health`)).json();
  expect(alarms).toContainEqual(expect.objectContaining({ kind: 'data_lost', volume: 'data' }));
  expect(await scrape(url)).toMatchObject({ 'alarms{kind="data_lost"}': 1, 'lost_bytes{volume="data"}': 16_384 });
});

test('the dirty data of a missing volume still counts', async (context) => {
  needs(context, 'qemu-io');
  const { daemon } = await startMeteredDaemon();
  await qemuIo(daemon.uri(), ['write 32M 16k']);
  await daemon.stop();
  rmSync(daemon.volumePath());
  await daemon.start();
  expect(await scrape(await metricsUrl(daemon))).toMatchObject({
    'dirty_bytes{volume="data"}': 16_384,
    'cached_bytes{volume="data"}': 16_384,
    'dirty_bytes{volume="wal"}': 0,
  });
});

test('other paths and methods are refused', async () => {
  const { url } = await startMeteredDaemon();
  expect((await fetch(`${url}/metrics?name=x`)).status).toBe(200);
  expect((await fetch(`${url}/v1/status`)).status).toBe(404);
  expect((await fetch(`${url}/metrics`, { method: 'POST' })).status).toBe(405);
});

test('a port that is taken is refused with a remedy', async () => {
  const { url } = await startMeteredDaemon();
  const second = new TestDaemon({ config: { metrics: { listen: new URL(url).host } } });
  await second.run('init');
  await expect(second.start()).rejects.toThrow(/another program listens there.*Set metrics\.listen/s);
});
