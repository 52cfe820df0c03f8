import { IoError, UserError } from './errors.js';

let panicHandler = (_error: unknown): void => {};

/**
 * Sets what a panic does before it unwinds the stack. A process that keeps data exits in the handler, so that no
 * `finally` block and no queued write runs on state that is known to be wrong.
 */
export function onPanic(handler: (error: unknown) => void): void {
  panicHandler = handler;
}

/** Reports a fault in the program itself. */
export function panic(error: unknown): never {
  panicHandler(error);
  throw error;
}

/** Always on, so the message should be a constant. Code that only gives advice throws instead, and is switched off. */
export function assert(condition: unknown, message: string): asserts condition {
  if (!condition) panic(new Error(`assertion failed: ${message}`));
}

/** For a `catch` in code that keeps data: only a device's failure or a refusal meant for the user may be handled. */
export function panicIfBug(error: unknown): asserts error is IoError | UserError {
  if (!(error instanceof IoError || error instanceof UserError)) panic(error);
}
