import { findTool } from '../../test/support/tools.js';

/** Makes a command die with this process, and keeps Ctrl-C from it: a disk must outlive what is mounted on it. */
export function tethered([tool, ...args]: string[]): string[] {
  return ['setsid', 'setpriv', '--pdeathsig', 'KILL', findTool(tool) ?? tool, ...args];
}
