import { writeSync } from 'node:fs';
import { type Logger, pino } from 'pino';
import type { Config } from '../config/schema.js';

/** pino's own destination throws on a full disk, and then retries for ever at exit. */
function writeOrDrop(line: string): void {
  try {
    // Taking the descriptor from `process.stdout` has made a pipe non-blocking.
    writeSync(process.stdout.fd, line);
  } catch {
    // A log that is full or unread must not stop the disks.
  }
}

/** JSON lines on standard output. */
export function createLog(config: Config): Logger {
  return pino(
    {
      level: config.log.level,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write: writeOrDrop },
  );
}
