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
import { diskModelOf } from '../../../src/devices/model/profile.js';
import { NO_HINT } from '../../../src/policies/hint.js';
import { RecordedTraceWriter } from '../../../src/trace/recorded-writer.js';
import { withSpooledTrace } from '../../../src/trace/spool.js';
import { saveTrace } from '../../support/traces.js';
import { adviseOn } from '../traces.js';

/** What `--device` would record of random reads on a modelled disk. */
async function traceOf(model, { clients = 4, spanBytes = GIB, thinkMs = 0 } = {}) {
  const [clock, random] = [new VirtualClock(), new Random(1)];
  const disk = new ModelledDisk({ model, clock, sizeBytes: GIB });
  const writer = new RecordedTraceWriter([{ id: 0, name: 'disk', sizeBytes: GIB }], 'disk');
  const client = async () => {
    for (let done = 0; done < 800 / clients; done++) {
      const [offsetBytes, issuedMs] = [random.below(spanBytes / (8 * KIB)) * 8 * KIB, clock.nowMs()];
      await disk.occupy(offsetBytes, 8 * KIB, false);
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

it('tells a cloud volume, which serves many requests at once, from a hard disk', async () => {
  const { profile } = await measure(await traceOf(CLOUD_VOLUME, { thinkMs: 1 }));
  expect(diskModelOf(profile)).toMatchObject({ kind: 'ssd', readAccessMs: expect.closeTo(1.1, 0.7) });
  expect(diskModelOf(profile).channels).toBeGreaterThan(1);
});

it('says no, and prints no configuration, for a disk that is mostly idle or is fast already', async () => {
  const idle = (await adviseOn((await traceOf(DEFAULT_HDD, { clients: 1, spanBytes: MIB, thinkMs: 500 })).text)).advice;
  expect(answerOf(idle)[0]).toMatch(/^No: this database does not wait for its disk, which was busy for 1%/);
  expect(adviceText(idle)).not.toContain('[cache]');
  const fast = (await adviseOn((await traceOf(DEFAULT_SSD, { spanBytes: MIB })).text)).advice;
  expect(answerOf(fast)[0]).toMatch(/^No: this disk is about as fast as the SSD/);
});
