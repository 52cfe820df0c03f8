import { type Logger, pino } from 'pino';
import type { Config } from '../config/schema.js';

/** JSON lines on standard output. */
export function createLog(config: Config): Logger {
  return pino({
    level: config.log.level,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level) => ({ level }) },
  });
}
