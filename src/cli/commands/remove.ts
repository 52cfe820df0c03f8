import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { confirm } from '../input/confirm.js';
import { print } from '../output/terminal.js';
import { readStatus } from './status.js';

interface RemoveOptions {
  readonly erase?: boolean;
  readonly dryRun?: boolean;
  readonly yes?: boolean;
}

async function removeFolder(folder: string | undefined, options: RemoveOptions): Promise<void> {
  const { beginChanges, openHost } = await import('../adoption-run.js');
  const { formatRemovalPlan } = await import('../output/adoption-text.js');
  const { planRemoval } = await import('../../host/adoption/removal-plan.js');
  const { remove } = await import('../../host/adoption/procedure.js');
  const { host, record } = await openHost();
  if (record.adoptions.length === 0) {
    return print('No disk is adopted. For a cache that was set up by hand, see docs/operating/by-hand.md#undoing-it.');
  }
  const plan = await planRemoval(host, record, folder, readStatus);
  const ssd = plan.freesCache ? record.cache?.path : undefined;
  if (options.erase && !ssd) throw new UserError('Other volumes still use the SSD.', 'Leave --erase out.');
  const isErased = ssd !== undefined && (options.erase || record.erasesCache);
  print(formatRemovalPlan(plan, record));
  if (isErased) print(`Then ${ssd} is erased.`);
  if (options.dryRun) return print('This was a dry run. Nothing was changed.');
  if (!options.yes && !(await confirm('Go ahead?')))
    throw new UserError('Nothing was changed.', 'Answer y to go ahead.');
  record.erasesCache =
    isErased ||
    (ssd !== undefined && !options.yes && (await confirm(`${ssd} holds copies of your data. Erase it afterwards?`)));
  await remove(host, record, plan.adoptions, beginChanges());
  for (const { mountPoint } of plan.adoptions) print(`${mountPoint} is on its bare disk again.`);
  if (ssd) print(record.erasesCache ? `${ssd} is erased.` : `${ssd} is free, and still holds copies of your data.`);
}

export function removeCommand(): Command {
  return new Command('remove')
    .summary('undo `adopt`, and put the database back on its bare disk')
    .description(
      'Drains while the database runs, restarts the database on its bare disk, and restores /etc/fstab. With the ' +
        'last volume it stops the daemon and offers to erase the SSD. After a kill or a power cut, run it again to finish.',
    )
    .argument('[folder]', 'remove only the disk that holds this folder')
    .option('--erase', 'erase the SSD without asking')
    .option('--dry-run', 'check and show the plan, but change nothing')
    .option('-y, --yes', 'do not ask; the SSD is then erased only with --erase')
    .action(removeFolder);
}
