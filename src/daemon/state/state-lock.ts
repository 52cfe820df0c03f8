import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Database from 'better-sqlite3';
import { codeOf, messageOf, UserError } from '../../base/errors.js';

/** Long enough for a `status` to finish, or for a killed daemon's last I/O. */
const TIMEOUT_MS = 3000;
const RETRY_EVERY_MS = 50;

/** Its addon is compiled for one major version of Node.js, and loads only when a database is first opened. */
export function checkSqliteLoads(): void {
  try {
    new Database(':memory:').close();
  } catch (error) {
    if (!codeOf(error)?.startsWith('ERR_DLOPEN') && !/bindings file/.test(messageOf(error))) throw error;
    throw new UserError(
      `SQLite (better-sqlite3) is not built for this Node.js, ${process.version}.`,
      'Install Thermocline again with this Node.js, and let npm run its install scripts. The cache is unharmed.',
    );
  }
}

export function lockPath(stateDir: string): string {
  return join(stateDir, 'lock');
}

/** SQLite's file lock ends with its process, however that dies, and needs no addon. */
function tryLock(stateDir: string): Database.Database | undefined {
  let lock: Database.Database | undefined;
  try {
    lock = new Database(lockPath(stateDir), { timeout: 0 });
    lock.pragma('journal_mode = MEMORY');
    return lock.exec('BEGIN EXCLUSIVE');
  } catch (error) {
    lock?.close();
    if (codeOf(error) === 'SQLITE_BUSY') return undefined;
    throw new UserError(
      `Cannot lock the state folder ${stateDir}: ${messageOf(error)}.`,
      'Check that its disk is mounted and writable, and run this as root or as the user who runs the daemon.',
    );
  }
}

/** Returns the function that unlocks. */
export async function lockState(stateDir: string): Promise<() => void> {
  checkSqliteLoads();
  for (let waitedMs = 0; waitedMs < TIMEOUT_MS; waitedMs += await sleep(RETRY_EVERY_MS, RETRY_EVERY_MS)) {
    const lock = tryLock(stateDir);
    if (lock) return () => lock.close();
  }
  throw new UserError(
    `The cache is in use: another Thermocline process holds ${stateDir}.`,
    'If a daemon is serving, stop it first. If it is starting, or a command such as `drain` is running, wait for it.',
  );
}
