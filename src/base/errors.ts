/** A problem that the user can mend. Commands print it without a stack trace. */
export class UserError extends Error {
  constructor(
    readonly problem: string,
    readonly remedy: string,
  ) {
    super(`${problem}\n${remedy}`);
    this.name = 'UserError';
  }
}

/** Something that works, but probably not as the user meant. */
export interface Warning {
  readonly message: string;
  readonly remedy: string;
}

/** A failed device operation. `code` is an errno name, such as EIO or ENOSPC. */
export class IoError extends Error {
  constructor(
    readonly code: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = 'IoError';
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/** Whatever a device threw, as a device's error with the original as its cause. */
export function asIoError(error: unknown): IoError {
  return error instanceof IoError ? error : new IoError(codeOf(error) ?? 'EIO', messageOf(error), { cause: error });
}
