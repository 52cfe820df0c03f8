import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { messageOf, UserError, type Warning } from '../../base/errors.js';
import { StateFile } from '../../base/files/state-file.js';
import type { Log } from '../../base/log.js';

/** EX_SOFTWARE in sysexits.h. */
const BUG_EXIT_CODE = 70;
const WARNING_MS = 7 * 24 * 3_600_000;

const FORMAT = { version: 1, schema: z.object({ at_ms: z.number(), reason: z.string() }), redo: 'carry on' };

function crashPath(stateDir: string): string {
  return join(stateDir, 'last-crash.json');
}

/**
 * Ends the process without unwinding, so that nothing more is written from state that is known to be wrong. The next
 * start recovers as it does after a kill.
 */
export function exitOnBug(stateDir: string, log: Log, error: unknown): never {
  let unrecorded: string | undefined;
  try {
    const stack = error instanceof Error ? error.stack : undefined;
    const record = { version: FORMAT.version, at_ms: Date.now(), reason: messageOf(error), stack };
    writeFileSync(crashPath(stateDir), `${JSON.stringify(record, undefined, 2)}\n`, { mode: 0o600 });
  } catch (failure) {
    unrecorded = messageOf(failure);
  }
  try {
    log.error(
      { err: error, unrecorded },
      'stopping at once because of a bug in Thermocline; acknowledged writes are safe',
    );
  } finally {
    process.exit(BUG_EXIT_CODE);
  }
}

/** Reads the record now, because the state disk may hang later. The result gives the warning while that is recent. */
export function readCrashWarnings(stateDir: string): () => Warning[] {
  const path = crashPath(stateDir);
  let crash: z.infer<typeof FORMAT.schema> | undefined;
  try {
    crash = new StateFile(path, FORMAT).read();
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return () => [{ message: error.problem, remedy: error.remedy }];
  }
  return () => {
    if (!crash || Date.now() - crash.at_ms > WARNING_MS) return [];
    const message = `Thermocline stopped itself at ${new Date(crash.at_ms).toISOString()} because of a bug: ${crash.reason}`;
    return [{ message, remedy: `A start recovers as it does after a kill. Please report the bug with ${path}.` }];
  };
}
