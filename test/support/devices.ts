import { closeSync, ftruncateSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { writeAndFlush } from '../../src/base/io/block-device.js';
import { ioBuffers } from '../../src/base/memory/buffer-pool.js';
import { Random } from '../../src/base/random.js';
import { eventually, releaseAfterTest, runTool } from './run.js';
import { submitted } from './submitted.js';
import { scratchFolder } from './tools.js';

export const LOOP_NEEDS = ['root', 'losetup', '/dev/loop-control'];

export function sparseFile(sizeBytes, folder = scratchFolder()) {
  const path = join(folder, 'disk.img');
  const fd = openSync(path, 'w');
  ftruncateSync(fd, sizeBytes);
  closeSync(fd);
  return path;
}

/** Attaches a file to a loop device until the test ends. */
export async function loopDevice(file, ...flags) {
  const attach = () => runTool('losetup', ['--find', '--show', ...flags, file]);
  const path = (await eventually('a free loop device', attach)).trim();
  releaseAfterTest(() => runTool('losetup', ['--detach', path]));
  return path;
}

/**
 * Checks a device of zeroes against an array, and returns what it should then hold. Each round cuts the device
 * into ranges at random and works on all at once, so neighbours race for the sectors that they share.
 */
export async function exerciseDevice(device, rounds) {
  const random = new Random(rounds);
  const expected = Buffer.alloc(device.sizeBytes);
  async function act(offset, length) {
    const pooled = ioBuffers.take(length + 1);
    const buffer = random.pick([pooled.subarray(0, length), pooled.subarray(1), new Uint8Array(length)]);
    const range = expected.subarray(offset, offset + length);
    const action = random.pick(['read', 'read', 'write', 'write', 'write', 'zero']);
    if (action === 'read') {
      buffer.fill(0xee);
      await (random.chance(0.5) ? device.read(offset, buffer) : submitted(device, 'read', offset, buffer));
      expect(range.equals(buffer), `${length} bytes at ${offset}`).toBe(true);
    } else if (action === 'write') {
      for (let at = 0; at < length; at += 256) buffer.fill(random.below(256), at, at + 256);
      range.set(buffer);
      if (random.chance(0.02)) await writeAndFlush(device, offset, buffer);
      else await (random.chance(0.5) ? device.write(offset, buffer) : submitted(device, 'write', offset, buffer));
    } else {
      range.fill(0);
      await device.writeZeroes(offset, length);
    }
    ioBuffers.give(pooled);
  }
  for (let round = 0; round < rounds; round++) {
    const actions = [device.flush()];
    for (let offset = 0, length = 0; offset < device.sizeBytes; offset += length) {
      length = Math.min(512 * (1 + random.below(random.pick([2, 8, 40]))), device.sizeBytes - offset);
      actions.push(act(offset, length));
    }
    await Promise.all(actions);
  }
  const all = new Uint8Array(device.sizeBytes);
  await device.read(0, all);
  expect(expected.equals(all)).toBe(true);
  return expected;
}
