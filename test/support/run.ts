import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import { findTool } from './tools.js';

/** Runs an outside tool and returns its standard output. Rejects, with all that it printed, unless it exits 0. */
export async function runTool(name: string, args: string[], options = {}): Promise<string> {
  try {
    const { stdout } = await promisify(execFile)(findTool(name) ?? name, args, { maxBuffer: 2 ** 28, ...options });
    return String(stdout);
  } catch (error) {
    error.message += error.stdout ?? '';
    throw error;
  }
}

/** Polls until `check` gives a truthy value, and returns that. A check that throws counts as "not yet". */
export async function eventually<T>(what: string, check: () => T | Promise<T>, limitMs = 60_000): Promise<T> {
  const deadlineMs = Date.now() + limitMs;
  let cause: unknown;
  while (Date.now() < deadlineMs) {
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    await sleep(50);
  }
  throw new Error(`gave up waiting for ${what}`, { cause });
}

/** Runs `release` when the current test ends, last in, first out. In `beforeAll` or a benchmark the caller must. */
export function releaseAfterTest(release: () => unknown): void {
  try {
    onTestFinished(async () => void (await release()));
  } catch {
    // No test is running.
  }
}
