import { expect, test } from 'vitest';
import { NO_HINT } from '../../src/policies/hint.js';
import { RAM_POLICIES } from '../../src/policies/registry.js';
import { BufferPool } from '../../src/simulator/buffer-pool.js';
import { COSTS } from '../support/policy-cache.js';

const PAGE = 8192;

function poolOf(frames: number, policy = 'lru', onSsd: number[] = []) {
  const sent: string[] = [];
  const pool = new BufferPool(frames, PAGE, RAM_POLICIES[policy](frames), COSTS, {
    serve: ({ operation, offsetBytes, hint }) =>
      sent.push(`${operation === 'write' ? hint.writeType : operation} ${offsetBytes / PAGE}`),
    isOnSsd: (key) => onSsd.includes(key),
  });
  const refer = (operation, ...pages: number[]) => {
    for (const page of pages) {
      const place = { volume: 0, offsetBytes: page * PAGE, lengthBytes: PAGE };
      pool.serve({ ...place, operation, issuedMs: 0, completedMs: undefined, hint: NO_HINT });
    }
  };
  return { pool, sent, refer };
}

test('passes on misses, and writes a changed page once, when it must make way', () => {
  const { sent, refer } = poolOf(2);
  refer('read', 1, 2, 1);
  refer('write', 2, 2);
  refer('read', 3, 4);
  expect(sent).toEqual(['read 1', 'read 2', 'read 3', 'synchronous 2', 'read 4']);
});

test('cleans ahead of replacement, and keeps a cleaned page that is used again', () => {
  const { sent, refer } = poolOf(128);
  refer('read', 0);
  refer('write', 1);
  refer('read', ...Array.from({ length: 127 }, (_, index) => 2 + index));
  refer('read', 1, 0);
  expect(sent.slice(-3)).toEqual(['replacement 1', 'read 128', 'read 0']);
});

test('checkpoints a page that stays hot as the log fills, and the rest at the end', () => {
  const { pool, sent, refer } = poolOf(2);
  refer('write', ...Array(40).fill(7));
  expect(sent).toEqual(['recoverability 7']);
  pool.close();
  expect(sent).toEqual(['recoverability 7', 'recoverability 7']);
});

test('never writes a trimmed page', () => {
  const { pool, sent, refer } = poolOf(2);
  refer('write', 1);
  refer('trim', 1);
  refer('read', 2, 3, 4);
  pool.close();
  expect(sent).toEqual(['trim 1', 'read 2', 'read 3', 'read 4']);
});

test("under GD2L, gives up the SSD's pages first", () => {
  const readsOfFirst = (policy: string) => {
    const { sent, refer } = poolOf(2, policy, [2, 3]);
    refer('read', 1, 2, 3, 1);
    return sent.filter((request) => request === 'read 1').length;
  };
  expect([readsOfFirst('lru'), readsOfFirst('gd2l')]).toEqual([2, 1]);
});
