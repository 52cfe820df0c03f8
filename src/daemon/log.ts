import { fstatSync, write, writeSync } from 'node:fs';
import { type Logger, pino } from 'pino';
import { describeEntry } from '../base/log.js';
import { MIB } from '../base/units.js';
import type { Config } from '../config/schema.js';

const LARGEST_BACKLOG_LENGTH = MIB;

/** pino's own destination throws on a full disk, and then retries for ever at exit. */
function writeOrDrop(line: string): void {
  try {
    // Taking the descriptor from `process.stdout` has made a pipe non-blocking.
    writeSync(process.stdout.fd, line);
  } catch {
    // A log that is full, or that nobody reads, must not stop the daemon's I/O.
  }
}

/** A write to a file waits for as long as its filesystem is frozen or its disk hangs. */
function writingInBackground(): (line: string) => void {
  let backlog = '';
  let isWriting = false;
  const next = (): void => {
    isWriting = backlog !== '';
    if (isWriting) write(process.stdout.fd, backlog, next);
    backlog = '';
  };
  process.on('exit', () => backlog !== '' && writeOrDrop(backlog));
  return (line) => {
    if (backlog.length < LARGEST_BACKLOG_LENGTH) backlog += line;
    if (!isWriting) next();
  };
}

function destination(): (line: string) => void {
  if (process.stdout.isTTY) return (line) => writeOrDrop(readable(line));
  return fstatSync(process.stdout.fd).isFile() ? writingInBackground() : writeOrDrop;
}

function readable(jsonLine: string): string {
  const { time, level, msg, ...fields } = JSON.parse(jsonLine);
  const entry = describeEntry(fields, msg).replace(/\p{Cc}/gu, (control) => (control === '\n' ? '\n  ' : '?'));
  return `${new Date(time).toTimeString().slice(0, 8)} ${level.toUpperCase().padEnd(5)} ${entry}\n`;
}

/** On standard output: readable lines if that is a terminal, or else JSON lines. */
export function createLog(config: Config): Logger {
  return pino(
    {
      level: config.log.level,
      base: undefined,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    { write: destination() },
  );
}
