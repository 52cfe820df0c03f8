import { createHash } from 'node:crypto';
import { existsSync, lstatSync, readFileSync, readlinkSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import type { Warning } from '../../base/errors.js';
import { enablementLinks, LOCAL_UNITS } from './installation.js';

const PACKAGE_UNITS = '/usr/lib/systemd/system';

/** The SHA-256 of each unit in the releases before the package, whose manual said to copy them to /etc. */
const RELEASED_UNITS: Record<string, readonly string[]> = {
  'thermocline.service': [
    'aceb1fc3e6950b2a553a040a79278f68619b064de5300dd759dfaaa7e4760bbf',
    'f7d449e09c5f75e83bb849a7d4d99ac131e475a39791c0301f3f7e993c734d9d',
  ],
  'thermocline-agent.service': ['a4ba09962151d02b50c5ee7d673454d80e236c8f3dcf94543d4eaec9575060be'],
  'thermocline-attach@.service': ['e0990c7f810d79b8ea47e99cae83889055776217c6f23f90d0421046819c3576'],
};

/** Each link is replaced in one step, and before the copy goes, so that the unit is enabled at every moment. */
function replaceCopy(root: string, unit: string): void {
  for (const link of enablementLinks(root)) {
    if (!lstatSync(link).isSymbolicLink() || readlinkSync(link) !== `/${LOCAL_UNITS}/${unit}`) continue;
    rmSync(`${link}.new`, { force: true });
    symlinkSync(join(PACKAGE_UNITS, unit), `${link}.new`);
    renameSync(`${link}.new`, link);
  }
  rmSync(join(root, LOCAL_UNITS, unit));
}

/** A copy in /etc hides the package's unit. One that somebody has edited is theirs, and stays. */
function takeOverUnits(root: string): Warning[] {
  const replaced: string[] = [];
  const notes: Warning[] = [];
  for (const [unit, checksums] of Object.entries(RELEASED_UNITS)) {
    const copy = join(root, LOCAL_UNITS, unit);
    if (!lstatSync(copy, { throwIfNoEntry: false })?.isFile()) continue;
    if (checksums.includes(createHash('sha256').update(readFileSync(copy)).digest('hex'))) {
      replaceCopy(root, unit);
      replaced.push(unit);
    } else {
      notes.push({
        message: `/${LOCAL_UNITS}/${unit} has been edited, so it stays, and hides the package's unit.`,
        remedy: 'Move your changes to a drop-in with `systemctl edit`, delete it, and run `systemctl daemon-reload`.',
      });
    }
  }
  if (replaced.length === 0) return notes;
  const message = `The package's units have replaced the unedited copies in /${LOCAL_UNITS}: ${replaced.join(', ')}.`;
  const remedy =
    'Nothing was restarted. To finish, follow "Moving to the package" in ' +
    '/usr/share/doc/thermocline/docs/operating/upgrading.md.';
  return [{ message, remedy }, ...notes];
}

/** A running daemon still loads files from its copy, so deleting it is left to the administrator. */
function npmCopies(root: string): Warning[] {
  const copies = [
    {
      folder: '/usr/local/lib/node_modules/thermocline',
      remedy: (folder: string) =>
        `run \`rm -r /usr/local/bin/thermocline ${folder}\`. Until then, type /usr/bin/thermocline.`,
    },
    {
      folder: '/usr/lib/node_modules/thermocline',
      remedy: (folder: string) => `run \`rm -r ${folder}\`. \`npm uninstall\` would delete the package's command too.`,
    },
  ];
  return copies
    .filter(({ folder }) => existsSync(join(root, folder)))
    .map(({ folder, remedy }) => ({
      message: `${folder} is a copy that npm installed.`,
      remedy: `Once the daemon has been restarted, ${remedy(folder)}`,
    }));
}

/** Has systemd use the package from the next start on, and returns what to tell the administrator. */
export function takeOverManualInstall(root: string): Warning[] {
  return [...takeOverUnits(root), ...npmCopies(root)];
}
