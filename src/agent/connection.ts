import { codeOf, messageOf, UserError } from '../base/errors.js';
import { readTextFile } from '../base/files/text-file.js';
import type { DatabaseConfig } from '../config/database-section.js';
import { ServerUnavailable } from './backoff.js';

export const CONNECT_TIMEOUT_MS = 3000;
export const QUERY_TIMEOUT_MS = 10_000;
export const APPLICATION_NAME = 'thermocline agent';

/** Names change without any file changing, so the catalogue is read again after this many intervals. */
export const INTERVALS_PER_CATALOGUE = 30;

/** Why a login failed, with what to do. `remedy` is for a server that answered. */
export function loginFailure(error: unknown, remedy: string): UserError {
  if (error instanceof UserError) return error;
  if (['ENOENT', 'ECONNREFUSED'].includes(codeOf(error) ?? '')) {
    return new ServerUnavailable(
      `No server answers: ${messageOf(error)}.`,
      "If it is running, check the [[database]]'s socket or port. A port needs the server to listen on 127.0.0.1.",
    );
  }
  return new UserError(
    `The agent cannot log in: ${messageOf(error)}.`,
    `${remedy} The agent tries ever less often, so restart it afterwards.`,
  );
}

/** Read for each connection, so that a changed password needs no restart. */
export function passwordOf({ passwordFile, dataDir }: DatabaseConfig): string | undefined {
  if (passwordFile === undefined) return undefined;
  try {
    return readTextFile(passwordFile).replace(/\n+$/, '');
  } catch (error) {
    // The path is not shown, because people write the password itself there.
    const [problem] = messageOf(error).replaceAll(passwordFile, `the password_file for ${dataDir}`).split('\n');
    throw new UserError(problem, 'Give the path of a text file that holds only the password, and that you may read.');
  }
}
