// The scripts of the .deb and the .rpm run this, so that both decide alike. Exit code 1 means "no".
import { messageOf, type Warning } from '../../base/errors.js';
import { printable } from '../output/terminal.js';
import { takeOverManualInstall } from './manual-install.js';
import { obstaclesToRemoval } from './removal.js';
import { obstaclesToRestart } from './restart.js';

function say(text: string): void {
  process.stderr.write(`thermocline: ${printable(text).replaceAll('\n', '\n  ')}\n`);
}

function sayEach(warnings: readonly Warning[]): void {
  for (const { message, remedy } of warnings) say(`${message}\n${remedy}`);
}

function allowUnless(obstacles: readonly Warning[], consequence: string): boolean {
  if (obstacles.length > 0) say(consequence);
  sayEach(obstacles);
  return obstacles.length === 0;
}

const HOOKS: Record<string, () => Promise<boolean>> = {
  'after-install': async () => {
    sayEach(takeOverManualInstall('/'));
    return true;
  },
  'may-restart': async () => allowUnless(await obstaclesToRestart('/'), 'The upgrade did not restart the daemon.'),
  'before-removal': async () => allowUnless(await obstaclesToRemoval('/'), 'The package cannot be removed yet.'),
};

const isAllowed = await HOOKS[process.argv[2]]().catch((error) => {
  say(messageOf(error));
  return false;
});
// A volume that hangs would keep the process, and so the package manager, waiting.
process.stderr.write('', () => process.exit(isAllowed ? 0 : 1));
