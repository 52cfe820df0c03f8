import { expect, onTestFinished, test, vi } from 'vitest';
import { silentLog } from '../../src/base/log.js';
import { MIB } from '../../src/base/units.js';
import { loadConfig } from '../../src/config/load.js';
import { startDaemon } from '../../src/daemon/daemon.js';
import { NO_HINT } from '../../src/policies/hint.js';
import { ControlClient } from '../../src/protocols/control/client.js';
import { needs } from '../support/tools.js';
import { bytesAt, formatted, liveStatus, verify, write } from './scenario.js';

const NODE_OPTIONS = `--import=${new URL('./fail-on-signal.mjs', import.meta.url)}`;

test.for([
  ['assertion', /a slot has one owner/],
  ['exception', /reading 'slot'/],
  ['rejection', /reading 'slot'/],
])(
  'after an unforeseen %s the daemon logs once and exits with 70, and status says so',
  async ([BUG, reason], context) => {
    needs(context, 'qemu-io');
    const daemon = await (await formatted()).start({ env: { NODE_OPTIONS, BUG } });
    await write(daemon.uri(), 7);
    expect(await daemon.stop('SIGUSR2')).toBe(70);
    const lines = daemon.log.trim().split('\n');
    expect(lines.filter((line) => reason.test(line))).toEqual([lines.at(-1)]);
    expect(JSON.parse(lines.at(-1)).err.stack).toContain('fail-on-signal.mjs');
    const warning = { message: expect.stringMatching(reason), remedy: expect.stringContaining('last-crash.json') };
    expect((await daemon.status()).warnings).toEqual([warning]);
    if (BUG !== 'assertion') return;
    await daemon.start();
    expect(await liveStatus(daemon)).toMatchObject({ warnings: [warning], alarms: [], dirty_blocks: 4 });
    expect(bytesAt(daemon.volumePath())).toEqual([0, 0, 0, 0]);
    await verify(daemon.uri(), 7);
  },
);

test('a fault in the hint table or in one metric switches that off, and the rest goes on', async () => {
  const files = await formatted();
  const daemon = await startDaemon(loadConfig(files.configPath), { log: silentLog });
  onTestFinished(() => daemon.stop());
  const hint = {
    id: '1',
    volume: 'data',
    object: 'orders',
    kind: 'table',
    ranges: [{ offset_bytes: 0, length_bytes: MIB }],
  };
  const send = (put) => new ControlClient(files.stateDir).call('POST', '/v1/hints', { source: 'test', put: [put] });
  const hints = [];
  daemon.engine.onRequest((event) => hints.push(event.hint));
  const read = () => daemon.engine.volume(0).read(0, Buffer.alloc(4096));
  await expect(send({ ...hint, volume: 'none' })).rejects.toThrow(/none/);
  await send(hint);
  await read();
  expect(daemon.status().alarms).toEqual([]);

  vi.spyOn(daemon.hints, 'update').mockRejectedValueOnce(new TypeError('a broken map'));
  for (const _ of [1, 2]) await expect(send(hint)).rejects.toThrow(/switched off/);
  await read();
  expect(hints).toEqual([expect.objectContaining({ kind: 'table' }), NO_HINT]);

  daemon.metrics.add({ name: 'broken', help: 'It throws.', read: () => undefined.value });
  expect((await daemon.metrics.metricsPage()).body).not.toMatch(/^thermocline_broken/m);
  expect((await daemon.metrics.metricsPage()).body).toContain('thermocline_alarms{kind="component_disabled"} 2');
  expect(daemon.status().alarms.map(({ message }) => message)).toEqual([
    expect.stringMatching(/^The hint table failed \(a broken map\)/),
    expect.stringMatching(/^The metric thermocline_broken failed/),
  ]);
  expect(daemon.metrics.healthPage().status).toBe(200);
});
