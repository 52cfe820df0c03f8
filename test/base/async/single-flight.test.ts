import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { SingleFlight } from '../../../src/base/async/single-flight.js';

test('those who need a fresh run share the next one, and hear of a failure of the one under way', async () => {
  const runs = [];
  const flight = new SingleFlight(() => new Promise((resolve, reject) => runs.push({ resolve, reject })));
  const ended = [];
  const ask = (name) =>
    flight.runAfresh().then(
      () => ended.push(name),
      () => ended.push(`${name} failed`),
    );
  const step = async (...names) => {
    names.forEach(ask);
    await setImmediate();
  };
  await step('a', 'b');
  await step('c', 'd');
  runs[0].resolve();
  await step();
  expect([runs.length, ended]).toEqual([2, ['a', 'b']]);
  await step('e');
  runs[1].reject(new Error('lost'));
  await flight.idle();
  await step();
  expect([runs.length, ended.slice(2).sort()]).toEqual([2, ['c failed', 'd failed', 'e failed']]);
});
