import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import type { AdoptFlags } from '../../host/adoption/adoption-plan.js';
import { confirm } from '../input/confirm.js';
import { print } from '../output/terminal.js';
import { readStatus } from './status.js';

type AdoptOptions = AdoptFlags & { readonly dryRun?: boolean; readonly yes?: boolean };

const HELP = `
Needs root and systemd. After a kill or a power cut, run it again to finish. \`thermocline remove\` undoes it.

Examples:
  thermocline adopt /var/lib/postgresql --cache /dev/nvme1n1
  thermocline adopt /srv/wal`;

async function adoptFolder(folder: string, options: AdoptOptions): Promise<void> {
  const { beginChanges, openHost } = await import('../adoption-run.js');
  const { formatAdoptionPlan } = await import('../output/adoption-text.js');
  const { adoptionAt, planAdoption } = await import('../../host/adoption/adoption-plan.js');
  const { checkOnlyDatabaseUses, outageFor } = await import('../../host/adoption/outage.js');
  const { adopt } = await import('../../host/adoption/procedure.js');
  let { host, record } = await openHost();
  let adoption = adoptionAt(record, folder);
  const unfinished = record.adoptions.find(({ state }) => state !== 'adopted');
  if (unfinished && (unfinished !== adoption || unfinished.state === 'removing')) {
    const command = `thermocline ${unfinished.state === 'removing' ? 'remove' : 'adopt'} ${unfinished.mountPoint}`;
    throw new UserError(`An earlier \`${command}\` was interrupted.`, 'Run it again to finish it first.');
  }
  if (adoption?.state === 'adopted')
    return print(`${adoption.mountPoint} is cached already, as volume "${adoption.volume}".`);
  if (adoption) {
    adoption.outage = await outageFor(adoption.mountPoint, adoption.outage);
    const isOnDisk = host.mountedFrom(adoption) === 'disk';
    if (isOnDisk) checkOnlyDatabaseUses(adoption.mountPoint, adoption.outage);
    print(
      `An earlier \`adopt\` of ${adoption.mountPoint} was interrupted. This finishes it${isOnDisk ? ', and restarts the database' : ''}.`,
    );
  } else {
    const plan = await planAdoption(host, record, folder, options, readStatus);
    ({ record, adoption } = plan);
    print(formatAdoptionPlan(plan));
  }
  if (options.dryRun) return print('This was a dry run. Nothing was changed.');
  if (!options.yes && !(await confirm('Go ahead?')))
    throw new UserError('Nothing was changed.', 'Answer y to go ahead.');
  await adopt(host, record, adoption, beginChanges());
  print(`${adoption.mountPoint} is cached. Watch it with \`thermocline top\`.`);
}

export function adoptCommand(): Command {
  return new Command('adopt')
    .summary("put a running database's disk behind the cache")
    .description(
      'Finds the disk, the filesystem, the database and its unit, checks them, shows its plan and asks. It then ' +
        'restarts the database on the cached disk, guards the bare disk, and sets the host up to boot that way. ' +
        'Another `adopt` adds another disk to the same cache.',
    )
    .argument('<folder>', "the database's data directory, or any folder on the disk")
    .option('--cache <path>', 'the SSD: a blank block device, or a new file; needed the first time')
    .option('--cache-size <size>', 'such as 100G, or 80% of a device; needed for a file')
    .option('--state-dir <folder>', 'where the mapping goes (default: /var/lib/thermocline)')
    .option('--dry-run', 'check and show the plan, but change nothing')
    .option('-y, --yes', 'do not ask')
    .addHelpText('after', HELP)
    .action(adoptFolder);
}
