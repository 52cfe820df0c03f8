import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { UserError } from '../src/base/errors.js';
import { run } from './tools.js';

/** The C and C++ runtimes, which every distribution has under the same names. */
const SYSTEM_LIBRARY = /^(lib(c|m|dl|rt|pthread|atomic|gcc_s|stdc\+\+)\.so|ld-linux)/;
const OFFICIAL_BUILD = 'Name the bin/node of an official release of Node.js with --node.';

/** The Node.js that goes into the packages. */
export interface NodeRuntime {
  readonly executable: string;
  /** The folder that holds its `bin` and `include`. */
  readonly prefix: string;
  readonly version: string;
  /** Its licence, which includes those of the libraries inside it. */
  readonly licence: string;
}

export function inspectNode(path: string, oldestVersion: string): NodeRuntime {
  const answer = run(path, ['--print', '[process.execPath, process.versions.node, process.arch].join("\\n")']);
  const [found, version, architecture] = answer.split('\n');
  if (!/^\d+\.\d+\.\d+$/.test(version ?? '')) throw new UserError(`${path} is not Node.js.`, OFFICIAL_BUILD);
  if (architecture !== process.arch) {
    throw new UserError(
      `${path} is for ${architecture}, and this machine is ${process.arch}.`,
      'Build on one like it.',
    );
  }
  if (version.localeCompare(oldestVersion, 'en', { numeric: true }) < 0) {
    throw new UserError(`${path} is Node.js ${version}, and Thermocline needs ${oldestVersion}.`, OFFICIAL_BUILD);
  }

  const executable = realpathSync(found);
  const needed = [...run('objdump', ['--private-headers', executable]).matchAll(/^\s*NEEDED\s+(\S+)/gm)];
  const foreign = needed.map(([, library]) => library).filter((library) => !SYSTEM_LIBRARY.test(library));
  if (foreign.length > 0) {
    throw new UserError(`${executable} needs ${foreign.join(', ')}, which a database host may lack.`, OFFICIAL_BUILD);
  }

  const prefix = dirname(dirname(executable));
  const licence = ['LICENSE', 'share/doc/nodejs/LICENSE', 'share/doc/node/LICENSE']
    .map((name) => join(prefix, name))
    .filter((file) => existsSync(file))
    .map((file) => readFileSync(file, 'utf8').replaceAll('\r\n', '\n'))
    .find((text) => text.startsWith('Node.js is licensed'));
  if (!licence) throw new UserError(`The LICENSE file of Node.js is not in ${prefix}.`, OFFICIAL_BUILD);
  return { executable, prefix, version, licence };
}
