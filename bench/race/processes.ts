import { packagePath } from '../../src/base/package-path.js';
import { findTool } from '../../test/support/tools.js';

/** Makes a command die with this process, and keeps Ctrl-C from it: a disk must outlive what is mounted on it. */
export function tethered([tool, ...args]: string[]): string[] {
  return ['setsid', 'setpriv', '--pdeathsig', 'KILL', findTool(tool) ?? tool, ...args];
}

/** The command that runs a script in bench/. */
export function scriptCommand(script: string, args: string[]): string[] {
  const register = `--import=${packagePath('bench/harness/register.js')}`;
  return tethered([process.execPath, register, packagePath(`bench/${script}`), ...args]);
}
