import { expect, test } from 'vitest';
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
