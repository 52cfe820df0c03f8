import { Command } from 'commander';
import { formatSize } from '../../base/units.js';
import { type ConfigOptions, configOption, readConfig } from '../input/config-option.js';
import { note } from '../output/status-line.js';
import { formatTable, print, printJson } from '../output/terminal.js';
import { perform } from '../perform.js';

export function lostCommand(): Command {
  return new Command('lost')
    .summary('list the writes that the cache cannot read back')
    .description(
      'Lists the byte ranges whose newest data was only in the cache and cannot be read back. Reads of them fail ' +
        'until they are rewritten or discarded. A running daemon lists those it has come across; `scrub` finds all. ' +
        'With the daemon stopped, this command checks the whole cache first.',
    )
    .argument('[volume]', 'list only this volume')
    .addOption(configOption())
    .option('--all', 'list every dirty range, readable or not: what `discard --all` would give up')
    .option('--json', 'print JSON')
    .action(async (volume: string | undefined, options: ConfigOptions & { all?: boolean; json?: boolean }) => {
      const which = options.all ? 'dirty' : 'lost';
      const { ranges, warnings, incomplete } = await perform(await readConfig(options), 'ranges', { volume, which });
      for (const warning of warnings) note(`warning: ${warning}`);
      if (options.json) return printJson(ranges);
      if (ranges.length === 0) return print(incomplete ? `No ${which} range is known.` : `Nothing is ${which}.`);
      const rows = ranges.map((range) => [range.volume, String(range.offset_bytes), String(range.length_bytes)]);
      print(formatTable([['VOLUME', 'OFFSET', 'BYTES'], ...rows]));
      print(
        `${formatSize(ranges.reduce((sum, range) => sum + range.length_bytes, 0))} ${which} ${incomplete ? 'at least' : 'in all'}.`,
      );
    });
}
