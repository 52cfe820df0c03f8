import { UserError } from '../../base/errors.js';

export const SAFETY_VARIABLES = ['innodb_flush_method', 'innodb_doublewrite', 'innodb_dedicated_server'];

const UNFLUSHED_METHODS = ['O_DIRECT_NO_FSYNC', 'NOSYNC', 'LITTLESYNC'];
/** DETECT_ONLY keeps no copy of a page, and MariaDB's `fast` does not flush its copy. */
const UNPROTECTED_DOUBLEWRITES = ['OFF', 'FALSE', 'DETECT_ONLY', 'FAST'];

export const UNCHECKED_SETTINGS = new UserError(
  "MySQL's settings are not checked, and 8.0 picks the unsafe O_DIRECT_NO_FSYNC by itself under innodb_dedicated_server.",
  'Add a user and a socket to the [[database]]. The user needs no privilege.',
);

/** Settings that count on a disk without a volatile cache, or one that writes a page whole. A volume is neither. */
export function unsafeSettings(variables: ReadonlyMap<string, string>): UserError | undefined {
  const [method, doublewrite, dedicated] = SAFETY_VARIABLES.map((name) => variables.get(name) ?? '');
  const found: [problem: string, remedy: string][] = [];
  if (UNFLUSHED_METHODS.includes(method.toUpperCase())) {
    const cause = dedicated === 'ON' ? ', which innodb_dedicated_server may have chosen,' : '';
    found.push([`innodb_flush_method = ${method}${cause} leaves out flushes`, 'innodb_flush_method = O_DIRECT']);
  }
  if (UNPROTECTED_DOUBLEWRITES.includes(doublewrite.toUpperCase())) {
    found.push([`innodb_doublewrite = ${doublewrite} cannot mend a torn page`, 'innodb_doublewrite = ON']);
  }
  if (found.length === 0) return undefined;
  return new UserError(
    `A power cut can corrupt the database: ${found.map(([problem]) => problem).join(', and ')}.`,
    `Set ${found.map(([, remedy]) => remedy).join(' and ')}, and restart the server.`,
  );
}
