import { expect, it } from 'vitest';
import { answerOf } from '../../../src/advisor/report/answer.js';
import { measureDisk } from '../../../src/advisor/workload/measured-disk.js';
import { sleep } from '../../../src/base/async/clock.js';
import { VirtualClock } from '../../../src/base/async/virtual-clock.js';
import { Random } from '../../../src/base/random.js';
import { GIB, KIB, MIB } from '../../../src/base/units.js';
import { adviceText } from '../../../src/cli/output/advice-text.js';
import { CLOUD_VOLUME, DEFAULT_HDD, DEFAULT_SSD } from '../../../src/devices/model/disk-model.js';
import { ModelledDisk } from '../../../src/devices/model/modelled-disk.js';
import { diskModelOf, requestMs } from '../../../src/devices/model/profile.js';
import { NO_HINT } from '../../../src/policies/hint.js';
import { RecordedTraceWriter } from '../../../src/trace/recorded-writer.js';
import { withSpooledTrace } from '../../../src/trace/spool.js';
import { saveTrace } from '../../support/traces.js';
import { adviseOn } from '../traces.js';

/** What `--device` would record of random reads on a modelled disk. */
async function traceOf(model, { clients = 4, spanBytes = GIB, thinkMs = 0, linkMs = 0 } = {}) {
  const [clock, random] = [new VirtualClock(), new Random(1)];
  const disk = new ModelledDisk({ model, clock, sizeBytes: GIB });
  const writer = new RecordedTraceWriter([{ id: 0, name: 'disk', sizeBytes: GIB }], 'disk');
  const client = async () => {
    for (let done = 0; done < 800 / clients; done++) {
      const [offsetBytes, issuedMs] = [random.below(spanBytes / (8 * KIB)) * 8 * KIB, clock.nowMs()];
      await disk.occupy(offsetBytes, 8 * KIB, false);
      await sleep(clock, linkMs);
      const completedMs = clock.nowMs();
      writer.add({
        volume: 0,
        operation: 'read',
        offsetBytes,
        lengthBytes: 8 * KIB,
        issuedMs,
        completedMs,
        hint: NO_HINT,
      });
      await sleep(clock, 2 * thinkMs * random.next());
    }
  };
  await clock.run(Promise.all(Array.from({ length: clients }, client)));
  return { text: writer.takeRest() + writer.endLine(), busyMs: disk.usage.busyMs };
}

const measure = ({ text }) => withSpooledTrace(saveTrace(text), {}, measureDisk);

it("finds a hard disk's speed from under a queue", async () => {
  const trace = await traceOf({ ...DEFAULT_HDD, rotationMs: 4.17, readSettleMs: 0.5, fullStrokeMs: 7.5 });
  const { busyMs, profile } = await measure(trace);
  expect(busyMs).toBeCloseTo(trace.busyMs, -1);
  expect(diskModelOf(profile)).toMatchObject({ kind: 'hdd', rotationMs: expect.closeTo(4.17, 1) });
});

it('sees the seeks of a hard disk behind a slow link, and none in a volume that is merely slow', async () => {
  const kindOf = async (model, options) => diskModelOf((await measure(await traceOf(model, options))).profile).kind;
  const options = { clients: 1, spanBytes: 4 * MIB };
  expect(await kindOf(DEFAULT_HDD, { ...options, linkMs: 3 })).toBe('hdd');
  expect(await kindOf({ ...CLOUD_VOLUME, readAccessMs: 5 }, options)).toBe('ssd');
});

it('tells a cloud volume from a hard disk, and accounts for its busy time', async () => {
  const trace = await traceOf(CLOUD_VOLUME, { thinkMs: 1 });
  const { profile } = await measure(trace);
  expect(diskModelOf(profile).kind).toBe('ssd');
  expect((800 * requestMs(profile, 'random_read', 8 * KIB)) / trace.busyMs).toBeCloseTo(1, 1);
});

it('says no, and prints no configuration, for a disk that is mostly idle or is fast already', async () => {
  const idle = (await adviseOn((await traceOf(DEFAULT_HDD, { clients: 1, spanBytes: MIB, thinkMs: 500 })).text)).advice;
  expect(answerOf(idle)[0]).toMatch(/^No: this database does not wait for its disk, which was busy for 1%/);
  expect(adviceText(idle)).not.toContain('[cache]');
  const fast = (await adviseOn((await traceOf(DEFAULT_SSD, { spanBytes: MIB })).text)).advice;
  expect(answerOf(fast)[0]).toMatch(/^No: this disk is about as fast as the SSD/);
});
