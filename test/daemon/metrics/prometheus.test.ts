import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { freePort } from '../../support/free-port.js';
import { eventually, runTool } from '../../support/run.js';
import { needs } from '../../support/tools.js';
import { qemuIo, startMeteredDaemon } from './metered-daemon.js';

const RULES = packagePath('deploy/prometheus/alerts.yml');
const read = (path) => readFileSync(packagePath(path), 'utf8');

/** Runs the shipped configuration against `target`, and returns a function that evaluates PromQL. */
async function startPrometheus(daemon, target) {
  const config = read('deploy/prometheus/prometheus.yml')
    .replace('127.0.0.1:9478', target)
    .replace('15s', '500ms')
    .replace('alerts.yml', RULES);
  writeFileSync(daemon.path('prometheus.yml'), config);
  const address = `127.0.0.1:${await freePort()}`;
  const flags = ['--config.file=prometheus.yml', '--storage.tsdb.path=tsdb', `--web.listen-address=${address}`];
  const child = spawn('prometheus', flags, { cwd: daemon.folder, stdio: 'ignore' });
  const exited = once(child, 'exit');
  onTestFinished(async () => void (child.kill('SIGKILL') && (await exited)));
  return async (query) => {
    const reply = await (await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`)).json();
    expect(reply, query).toMatchObject({ status: 'success' });
    return reply.data.result;
  };
}

test('the alert rules pass their cases, and each has one', async (context) => {
  needs(context, 'promtool');
  const cases = 'deploy/prometheus/alerts.test.yml';
  expect(await runTool('promtool', ['test', 'rules', packagePath(cases)])).toContain('SUCCESS');
  for (const [, name] of readFileSync(RULES, 'utf8').matchAll(/alert: (\w+)/g)) expect(read(cases)).toContain(name);
});

test('Prometheus scrapes the daemon, and every query of the dashboard and the rules has data', async (context) => {
  needs(context, 'prometheus', 'qemu-io');
  const { daemon, url } = await startMeteredDaemon();
  const instance = new URL(url).host;
  const evaluate = await startPrometheus(daemon, instance);
  // The curve needs some hundreds of sampled reads.
  const scattered = Array.from({ length: 2000 }, (_, index) => `read -q ${((index * 37) % 512) * 16}k 4k`);
  await eventually('the curve', async () => {
    await qemuIo(daemon.uri(), scattered);
    return (await evaluate('thermocline_estimated_hit_ratio')).length > 0;
  });
  await eventually('rates', async () => {
    await qemuIo(daemon.uri(), ['read 8M 8k', 'write 32M 8k', 'flush']);
    // A rate needs two scrapes of its series, and the writes' is the last to appear.
    const writes = 'rate(thermocline_request_duration_seconds_count{operation="write"}[1m]) > 0';
    return (await evaluate(`rate(thermocline_read_hits_total[1m]) > 0 and on() ${writes}`)).length > 0;
  });

  const dashboard = JSON.parse(read('deploy/grafana/dashboard.json'));
  const filled = (query) =>
    query.replaceAll('$instance', instance).replaceAll('$volume', '.*').replaceAll('$__rate_interval', '1m');
  const queries = dashboard.panels.flatMap(({ targets }) => targets);
  expect(queries.length).toBeGreaterThan(30);
  for (const { expr, legendFormat = '' } of queries) {
    const results = await evaluate(filled(expr));
    const numbers = results.filter(({ value }) => Number.isFinite(Number(value[1])));
    expect(numbers, expr).not.toEqual([]);
    for (const [, label] of legendFormat.matchAll(/{{(\w+)}}/g)) expect(numbers[0].metric, expr).toHaveProperty(label);
  }

  const choices = {};
  for (const { name, query } of dashboard.templating.list.filter(({ type }) => type === 'query')) {
    const [, selector, label] = /^label_values\((.+), (\w+)\)$/.exec(query);
    choices[name] = (await evaluate(filled(selector))).map(({ metric }) => metric[label]).sort();
  }
  expect(choices).toEqual({ instance: [instance], volume: ['data', 'wal'] });

  for (const [name] of readFileSync(RULES, 'utf8').matchAll(/thermocline_\w+/g)) {
    expect(await evaluate(name), name).not.toEqual([]);
  }
});
