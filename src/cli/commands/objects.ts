import { Command, InvalidArgumentError } from 'commander';
import { compressionRatio } from '../../base/compression/codec.js';
import { formatDuration, formatSize } from '../../base/units.js';
import { OBJECT_ORDERS, type ObjectQuery, type ObjectReport, type ObjectsReport } from '../../hints/protocol.js';
import { hintClient } from '../hint-client.js';
import { choiceArgument } from '../input/arguments.js';
import { type ConfigOptions, configOption } from '../input/config-option.js';
import { oneLine, percent } from '../output/hint-text.js';
import { formatTable, print, printJson } from '../output/terminal.js';

const MOST_NAMED = 3;

interface ObjectsOptions extends ConfigOptions {
  readonly sort: ObjectQuery['sort'];
  readonly limit: number;
  readonly json?: boolean;
}

function parseLimit(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}

function rowOf(object: ObjectReport): string[] {
  const reads = object.read_hits + object.read_misses;
  const ratio = compressionRatio(object.cached_bytes ?? 0, object.zero_bytes ?? 0, object.stored_bytes ?? 0);
  return [
    oneLine(object.name),
    object.kind,
    String(object.priority),
    formatSize(object.size_bytes),
    percent(object.cached_bytes ?? 0, object.size_bytes),
    String(reads),
    percent(object.read_hits, reads),
    String(object.writes),
    formatDuration(object.hdd_seconds * 1000),
    ratio === null ? '-' : `${ratio.toFixed(1)}×`,
  ];
}

function unreadableLines(objects: readonly ObjectReport[]): string[] {
  const reasons = new Set(objects.flatMap(({ unreadable }) => unreadable ?? []));
  return [...reasons].map((reason) => {
    const names = objects.filter(({ unreadable }) => unreadable === reason).map(({ name }) => name);
    const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
    return `\n${oneLine(`Page reading is off for ${names.slice(0, MOST_NAMED).join(', ')}${more} (${reason}).`)}`;
  });
}

function describe({ objects, total_objects }: ObjectsReport, table: string | undefined): string {
  if (objects.length === 0) {
    return `No objects${table ? ` match ${table}` : ''}. The daemon learns of them from \`thermocline agent\`.`;
  }
  const header = ['OBJECT', 'KIND', 'PRIORITY', 'SIZE', 'CACHED', 'READS', 'HITS', 'WRITES', 'HDD TIME', 'COMPRESSED'];
  const more = total_objects > objects.length ? `\n${total_objects - objects.length} more; see --limit.` : '';
  return formatTable([header, ...objects.map(rowOf)], 3) + more + unreadableLines(objects).join('');
}

export function objectsCommand(): Command {
  return new Command('objects')
    .summary('list tables and indexes: size, share cached, hit ratio and HDD time')
    .description(
      'Lists the tables and indexes that the agent has named to the running daemon, with the size, share cached, ' +
        'hit ratio and HDD time of each.',
    )
    .argument('[table]', 'only this table and its indexes; * stands for any text')
    .addOption(configOption())
    .option('--sort <order>', `what comes first: ${OBJECT_ORDERS.join(', ')}`, choiceArgument(OBJECT_ORDERS), 'hdd')
    .option('--limit <count>', 'how many to list', parseLimit, 30)
    .option('--json', 'print JSON, with totals by kind too')
    .action(async (table: string | undefined, options: ObjectsOptions) => {
      const client = await hintClient(options);
      const report = await client.objects({ table, sort: options.sort, limit: options.limit, cached: true });
      if (options.json) printJson(report);
      else print(describe(report, table));
    });
}
