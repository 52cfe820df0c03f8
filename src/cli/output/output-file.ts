import { accessSync, constants, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { messageOf, UserError } from '../../base/errors.js';
import { readTextFile } from '../../base/files/text-file.js';
import { MIB } from '../../base/units.js';

const LARGEST_REPLACED_BYTES = 16 * MIB;

function holds(path: string, content: RegExp): boolean {
  try {
    return content.test(readTextFile(path, LARGEST_REPLACED_BYTES));
  } catch {
    return false;
  }
}

/**
 * Makes sure, before a long job, that its result can be written. A file is replaced only if it is empty or its text
 * matches `earlierResult`, so that a slip of the hand cannot overwrite a trace or a disk.
 */
export function checkOutputFile(path: string, earlierResult: RegExp): void {
  if (path === '' || path === '-' || path.endsWith('/')) {
    throw new UserError(`"${path}" is not the name of a file.`, 'Name a file. For standard output, use --json.');
  }
  let existing: ReturnType<typeof statSync>;
  try {
    existing = statSync(path, { throwIfNoEntry: false });
    accessSync(existing ? path : `${dirname(path)}/`, constants.W_OK);
  } catch (error) {
    throw new UserError(`Cannot write ${path}: ${messageOf(error)}.`, 'Name a file in a folder that you may write.');
  }
  if (existing && !(existing.isFile() && (existing.size === 0 || holds(path, earlierResult)))) {
    throw new UserError(`${path} exists and holds something else, so it is left alone.`, 'Name a new file.');
  }
}
