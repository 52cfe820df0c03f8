import { expect, test } from 'vitest';
import { needs } from '../support/tools.js';
import { qemuIo, startMeteredDaemon } from './metrics/metered-daemon.js';

test('read-ahead shows by source in status and the metrics, and a reload turns it off', async (context) => {
  needs(context, 'qemu-io');
  const { daemon, url } = await startMeteredDaemon();
  const scan = async (firstKib) => {
    const reads = Array.from({ length: 32 }, (_, step) => `read ${firstKib + 128 * step}k 128k`);
    await qemuIo(daemon.uri(), reads);
    return (await daemon.status()).volumes[0].read_ahead;
  };
  const { stream, around } = await scan(0);
  expect(stream.used_bytes).toBeGreaterThan(0);
  expect(await daemon.run('status')).toMatch(/^Ahead +stream: .*B, [\d.]+% used, [\d.]+% wasted$/m);
  const metrics = await (await fetch(`${url}/metrics`)).text();
  expect(metrics).toContain(`read_ahead_used_bytes_total{volume="data",source="stream"} ${stream.used_bytes}\n`);
  expect(metrics).toContain(`prefetched_bytes_total{volume="data"} ${stream.fetched_bytes + around.fetched_bytes}\n`);

  daemon.configure({ cache: { read_ahead: false } });
  expect(await daemon.run('reload')).toBe('Applied: cache.read_ahead.\n');
  expect(await scan(32 * 1024)).toMatchObject({
    stream: { fetched_bytes: stream.fetched_bytes },
    around: { fetched_bytes: around.fetched_bytes },
  });
});
