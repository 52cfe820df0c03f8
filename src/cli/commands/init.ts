import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { Command } from 'commander';
import { UserError } from '../../base/errors.js';
import { formatSize } from '../../base/units.js';
import type { FirstConfigFlags } from '../../config/first-config.js';
import type { Config } from '../../config/schema.js';
import { type ConfigOptions, configOption, readConfig, warnOf } from '../input/config-option.js';
import { print } from '../output/terminal.js';

type InitOptions = ConfigOptions & Partial<FirstConfigFlags> & { readonly force?: boolean };

const EXAMPLES = `
Examples:
  thermocline init -c thermocline.toml
  thermocline init --cache /dev/disk/by-id/nvme-SSD --volume data=/dev/disk/by-id/ata-HDD
  thermocline init -c t.toml --cache /ssd/cache.img --cache-size 100G --volume /dev/vg/pg --mode write-back`;

async function format(config: Config, force: boolean | undefined): Promise<void> {
  const { formatCache } = await import('../../daemon/setup/format.js');
  const { isUnstableName } = await import('../../host/doctor/storage.js');
  const { geometry, memory, volumes, overwritten, warnings } = await formatCache(config, { force });
  for (const loss of overwritten) print(`Overwritten: ${loss}`);
  const capacity = formatSize(geometry.slots * geometry.blockBytes);
  print(`Formatted ${config.cache.path}: ${capacity} in blocks of ${formatSize(geometry.blockBytes)}.`);
  for (const { name, sizeBytes } of volumes) print(`Recorded volume "${name}" (${formatSize(sizeBytes)}), unchanged.`);
  const shortage = memory.neededBytes > memory.limitBytes ? `, but only ${formatSize(memory.limitBytes)} is there` : '';
  print(`Serving needs about ${formatSize(memory.neededBytes)} of memory${shortage}.`);
  for (const { path, tag } of [config.cache, ...config.volumes]) {
    if (!tag && isUnstableName(path)) print(`Note: ${path} may change on a reboot; /dev/disk/by-id does not.`);
  }
  warnOf({ warnings });
  print(`Next: thermocline serve -c ${config.file}`);
}

/** A file that this run wrote is removed if formatting fails, so that the command can be corrected and repeated. */
async function formatFromFlags(options: InitOptions): Promise<void> {
  const { cache, volume } = options;
  if (cache === undefined || volume === undefined) {
    throw new UserError('A first configuration needs both --cache and --volume.', 'Give both, or only -c FILE.');
  }
  const [{ firstConfigText, inTermsOfFlags }, { parseConfig }] = await Promise.all([
    import('../../config/first-config.js'),
    import('../../config/load.js'),
  ]);
  const file = resolve(options.config);
  const text = firstConfigText(file, { ...options, cache, volume });
  const earlier = existsSync(file) ? readFileSync(file, 'utf8') : undefined;
  if (earlier !== undefined && earlier !== text) {
    throw new UserError(`${file} exists already.`, 'Edit it and run `init` with -c alone, or name a new file.');
  }
  let isWritten = false;
  try {
    const config = parseConfig(text, file);
    warnOf(config);
    if (earlier === undefined) {
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, text, { flag: 'wx', flush: true });
      isWritten = true;
    }
    await format(config, options.force);
  } catch (error) {
    if (isWritten) rmSync(file);
    throw error instanceof UserError ? inTermsOfFlags(error, file) : error;
  }
}

export function initCommand(): Command {
  return new Command('init')
    .summary('format the cache and record the volumes')
    .description(
      'Formats the cache, creating its file and state_dir if need be, and records the volumes. It writes nothing ' +
        'to a volume. With --cache and --volume it first writes the configuration file.',
    )
    .addOption(configOption())
    .option('--force', 'format even over a filesystem, other data or an existing cache')
    .optionsGroup('To write a first configuration:')
    .option('--cache <path>', 'the SSD: a block device or a file')
    .option('--cache-size <size>', 'such as 100G, or 80% of a device; needed for a new file')
    .option(
      '--volume <[name=]path>',
      'a slow disk, UUID=…, LABEL=…, file or NBD URI; repeat it for more (the first name defaults to "data")',
      (flag: string, earlier: string[] = []) => [...earlier, flag],
    )
    .option('--mode <mode>', 'write-through (the default), write-back, write-around or pass-through')
    .option('--state-dir <folder>', 'where the mapping goes')
    .addHelpText('after', EXAMPLES)
    .action(async (options: InitOptions) => {
      const { cache, volume, cacheSize, mode, stateDir } = options;
      if ([cache, volume, cacheSize, mode, stateDir].some((flag) => flag !== undefined)) await formatFromFlags(options);
      else await format(await readConfig(options), options.force);
    });
}
