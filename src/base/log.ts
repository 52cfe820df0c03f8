import { formatSize } from './units.js';

/** The part of a pino logger that the lower layers use. */
export interface Log {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

const ignore = (): void => {};

export const silentLog: Log = { info: ignore, warn: ignore, error: ignore };

function describeValue(name: string, value: unknown): string {
  if (typeof value === 'number' && /(^|_)bytes$/.test(name) && !name.includes('offset')) return formatSize(value);
  if (Array.isArray(value)) return value.map((item) => describeValue(name, item)).join(' ');
  if (typeof value !== 'object') return String(value);
  const { stack, message } = value as Partial<Error>;
  return stack ?? message ?? JSON.stringify(value);
}

/** A log entry for people: the message, then those of its fields that say something. */
export function describeEntry(fields: object, message: string): string {
  const details = Object.entries(fields)
    .filter(([, value]) => value !== undefined && value !== null && !(Array.isArray(value) && value.length === 0))
    .map(([name, value]) => `${name}: ${describeValue(name, value)}`);
  return details.length > 0 ? `${message} (${details.join(', ')})` : message;
}
