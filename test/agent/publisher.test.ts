import { expect, test } from 'vitest';
import { HintPublisher } from '../../src/agent/publisher.js';
import { systemClock } from '../../src/base/async/clock.js';
import { MIB } from '../../src/base/units.js';
import { HintTable } from '../../src/hints/hint-table.js';

function newTable(maxExtents = 1000) {
  const table = new HintTable(systemClock, { rules: [], priorities: {}, maxExtents });
  table.addVolume({ id: 0, name: 'data', sizeBytes: 64 * MIB });
  return table;
}

function setUp(maxExtents?) {
  const daemon = { table: newTable(maxExtents), sent: [] };
  const update = (request) => {
    daemon.sent.push(...(request.put ?? []).map(({ id }) => id));
    return daemon.table.update(request);
  };
  return { daemon, publisher: new HintPublisher({ update }, 'agent:x', 1000) };
}

const hint = (id, mib) => ({
  id,
  object: id,
  volume: 'data',
  ranges: [{ offset_bytes: mib * MIB, length_bytes: MIB }],
});
const names = ({ table }) =>
  table.objects
    .list()
    .map(({ name }) => name)
    .sort();

test('it sends what changed, and everything to a daemon that has restarted or missed an update', async () => {
  const { daemon, publisher } = setUp();
  await daemon.table.update({ source: 'agent:x', put: [hint('from the last agent', 9)] });
  publisher.set('a', [hint('a0', 0), hint('a1', 1), hint('a2', 2)]);
  await publisher.publish();
  publisher.set('a', [hint('a0', 0), hint('a1', 3)]);
  await publisher.publish();
  expect(daemon.sent).toEqual(['a0', 'a1', 'a2', 'a1']);
  expect(names(daemon)).toEqual(['a0', 'a1']);

  const restarted = newTable();
  daemon.table = restarted;
  await publisher.publish();
  expect(names(daemon)).toEqual(['a0', 'a1']);

  daemon.table = { update: () => Promise.reject(new Error('busy')) };
  publisher.set('a', []);
  await expect(publisher.publish()).rejects.toThrow('busy');
  daemon.table = restarted;
  await publisher.publish();
  expect(names(daemon)).toEqual([]);
});

test('refused hints are sent again', async () => {
  const { daemon, publisher } = setUp(11);
  publisher.set('a', [hint('a', 0)]);
  publisher.set('b', [hint('b', 1)]);
  await publisher.publish();
  expect(publisher.refusedHints).toBe(1);
  publisher.set('a', []);
  publisher.retryRefused();
  await publisher.publish();
  expect([names(daemon), publisher.refusedHints]).toEqual([['b'], 0]);
});

test('a daemon from before hints carried pages gets them without', async () => {
  const { daemon, publisher } = setUp();
  const { table } = daemon;
  const ranges = [{ offset_bytes: 0, length_bytes: MIB, space_offset_bytes: 0 }];
  const pages = { space: 'a', format: 'innodb', page_bytes: 16_384, checksum: 'crc32' };
  daemon.table = {
    update: async (request) => {
      expect(JSON.stringify(request)).not.toMatch(/pages|space_offset_bytes|age_ms/);
      return { ...(await table.update(request)), takes_pages: undefined };
    },
  };
  publisher.set('a', [{ ...hint('a', 0), ranges, pages }]);
  await publisher.publish();
  expect([names({ table }), publisher.takesPages]).toEqual([['a'], false]);
});
