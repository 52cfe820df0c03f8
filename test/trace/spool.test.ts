import { expect, test } from 'vitest';
import { MIB } from '../../src/base/units.js';
import { batchesOf, withSpooledTrace } from '../../src/trace/spool.js';
import { readWholeTrace, saveTrace } from '../support/traces.js';

test('a spooled trace gives back what was read, as often as asked', async () => {
  const lines = Array.from(
    { length: 3000 },
    (_, n) => `${n} ${n + 0.5} 0 write ${2 ** 51 + n} 7 ${n} undo 3 synchronous\n`,
  );
  const path = saveTrace(`thermocline trace 1\nvolume 0 0 "data"\n${lines.join('')}end\n`);
  const { requests } = await readWholeTrace(path);
  await withSpooledTrace(path, {}, (trace) => {
    expect(trace).toMatchObject({ requests: 3000, durationMs: 2999, hasHints: true });
    expect([...batchesOf(trace)].flat()).toEqual(requests);
    expect([...batchesOf(trace)].flat()).toEqual(requests);
  });
});

test('devices past the most that a cache takes lie end to end on the last volume', async () => {
  const path = saveTrace(Array.from({ length: 300 }, (_, device) => `0 ${device} 8 8 1\n`).join(''));
  await withSpooledTrace(path, {}, (trace) => {
    expect(trace.volumes).toHaveLength(256);
    expect(trace.volumes[255]).toEqual({ name: '45 other devices', sizeBytes: 45 * MIB });
    const requests = [...batchesOf(trace)].flat();
    expect(requests[254]).toMatchObject({ volume: 254, offsetBytes: 4096 });
    expect(requests[299]).toMatchObject({ volume: 255, offsetBytes: 44 * MIB + 4096 });
  });
});
