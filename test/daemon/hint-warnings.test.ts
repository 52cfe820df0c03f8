import { expect, it } from 'vitest';
import { systemClock } from '../../src/base/async/clock.js';
import { MIB } from '../../src/base/units.js';
import { HintWarnings } from '../../src/daemon/routes/hint-warnings.js';
import { HintTable } from '../../src/hints/hint-table.js';
import { AGENT_SOURCE_PREFIX } from '../../src/hints/protocol.js';

it('warns of a silent agent, a pin that matches nothing and pins over the limit, each only while it holds', async () => {
  let nowMs = 0;
  const warnings = new HintWarnings({ nowMs: () => nowMs }, () => [{ dataDir: '/db', intervalMs: 1000 }]);
  const hints = new HintTable(systemClock, { maxExtents: 1000, rules: [], priorities: {} });
  hints.addVolume({ id: 0, name: 'data', sizeBytes: 1024 * MIB });
  await hints.setPins(['orders']);
  const source = `${AGENT_SOURCE_PREFIX}/db`;
  const report = async (object, sizeMib) => {
    const ranges = [{ offset_bytes: 0, length_bytes: sizeMib * MIB }];
    await hints.update({ source, put: [{ id: 'file', volume: 'data', object, ranges }] });
    warnings.heardFrom(source);
  };
  const kinds = async () => {
    await warnings.checkPins(hints, hints.pinnedNames, 25 * MIB);
    return warnings.list().map(({ kind }) => kind);
  };

  expect(await kinds()).toEqual([]);
  await report('orders', 20);
  expect(await kinds()).toEqual([]);
  await report('orders', 117);
  expect(await kinds()).toEqual(['pins_over_limit']);
  expect(warnings.list()[0].message).toMatch(/117 MiB, and only 25 MiB/);
  await report('old_orders', 117);
  expect(await kinds()).toEqual(['pin_unmatched']);
  nowMs += 120_000;
  expect(await kinds()).toEqual(['agent_silent']);
  expect(warnings.metric().read()).toContainEqual([{ kind: 'agent_silent' }, 1]);
  await report('orders', 20);
  expect(await kinds()).toEqual([]);
});
