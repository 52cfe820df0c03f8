import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { BusyPoller } from '../../../src/base/io/busy-poller.js';
import { native } from '../../../src/base/system/native.js';
import { needs } from '../../support/tools.js';

/** Returns a function that sends events, and counts those after which the loop watched. */
function watcher(awayMs = () => 0) {
  const busyPoller = new BusyPoller(awayMs);
  let nowMs = 1000;
  return (count, gapMs, depth = 1) => {
    let watched = 0;
    for (let event = 0; event < count; event++) {
      nowMs += gapMs;
      busyPoller.noteQueueDepth(depth);
      if (busyPoller.expectEvent(nowMs) > 0) watched++;
    }
    return watched;
  };
}

test('the loop watches only while events follow each other closely', () => {
  const send = watcher();
  expect(send(1000, 1)).toBe(0);
  send(50, 0.1);
  expect(send(1000, 0.1)).toBe(1000);
  expect(send(1000, 8)).toBeLessThan(5);
});

test('it does not watch while the queue is deep', () => {
  const send = watcher();
  send(50, 0.1);
  expect(send(100, 0.1, 32)).toBe(0);
  send(25, 0.1);
  expect(send(100, 0.1, 4)).toBe(100);
});

test('it rests once another thread has wanted the processor, and then watches again', () => {
  const awayMs = [];
  const send = watcher(() => awayMs.pop() ?? 0);
  send(50, 0.1);
  awayMs.push(3);
  expect(send(1400, 0.1)).toBe(1);
  send(200, 0.1);
  expect(send(100, 0.1)).toBe(100);
});

test('the loop goes back to sleep after a watch', async (context) => {
  needs(context, 'addon');
  native.stayAwake(1);
  const before = process.cpuUsage();
  await sleep(1000);
  const used = process.cpuUsage(before);
  // Processor time, which a busy host cannot add to.
  expect(used.user + used.system).toBeLessThan(200_000);
});
