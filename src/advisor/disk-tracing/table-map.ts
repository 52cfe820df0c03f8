import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { hintsOfFile } from '../../agent/file-hints.js';
import { extentsOf } from '../../agent/files.js';
import { foldersIn, type Layout, unlessGone } from '../../agent/layout.js';
import { MysqlLayout } from '../../agent/mysql/layout.js';
import { PostgresLayout } from '../../agent/postgres/layout.js';
import { ProblemLog } from '../../agent/problem-log.js';
import { systemClock } from '../../base/async/clock.js';
import { messageOf } from '../../base/errors.js';
import { type DatabaseConfig, databaseSections } from '../../config/database-section.js';
import type { Config } from '../../config/schema.js';
import { majorMinor } from '../../devices/local/sysfs.js';
import { DEFAULT_MAX_EXTENTS, HintTable } from '../../hints/hint-table.js';
import type { RangeHint } from '../../hints/protocol.js';
import type { TracedDisk } from './traced-disk.js';

/** Debian keeps a cluster four levels below /var. The search is bounded, since it reads the disk. */
const DEEPEST_SEARCH = 4;
const MOST_SEARCHED_FOLDERS = 500;

function layoutTypeOf(folder: string): typeof PostgresLayout | typeof MysqlLayout | undefined {
  const has = (...names: string[]): boolean => names.every((name) => existsSync(join(folder, name)));
  if (has('PG_VERSION', 'global')) return PostgresLayout;
  return has('mysql', 'performance_schema') ? MysqlLayout : undefined;
}

function isOnDisk(disk: TracedDisk, folder: string): boolean {
  const stats = unlessGone(() => statSync(folder, { bigint: true }));
  return stats?.isDirectory() === true && disk.filesystemStartsBytes.has(majorMinor(stats.dev));
}

function findDatabases(disk: TracedDisk): DatabaseConfig[] {
  const found: string[] = [];
  let folders = [...new Set(disk.folders)];
  for (let depth = 0; depth <= DEEPEST_SEARCH; depth++) {
    const onDisk = folders.slice(0, MOST_SEARCHED_FOLDERS).filter((folder) => isOnDisk(disk, folder));
    found.push(...onDisk.filter(layoutTypeOf));
    if (found.length > 0) break;
    folders = onDisk.flatMap((folder) => foldersIn(folder, /^[^.]/));
  }
  return found.flatMap((data_dir) => databaseSections('/').parse([{ data_dir }]));
}

async function hintsOf(disk: TracedDisk, layout: Layout): Promise<RangeHint[]> {
  const paths = layout.listFiles();
  await layout.refreshMetadata(paths);
  return paths.flatMap((path) => {
    const stats = unlessGone(() => statSync(path, { bigint: true }));
    const startBytes = stats?.isFile() ? disk.filesystemStartsBytes.get(majorMinor(stats.dev)) : undefined;
    if (!stats || startBytes === undefined) return [];
    const sizeBytes = Number(stats.size);
    const { pages: _, ...role } = layout.roleOf(path, { identity: path, changedNs: stats.ctimeNs, sizeBytes });
    const file = { extents: extentsOf(path)?.extents ?? [], sizeBytes, location: { volume: disk.path, startBytes } };
    return hintsOfFile(path, file, role);
  });
}

/** Where the tables of the databases on a disk lie now, as volume 0. A trace is of use without them, so this never fails. */
export async function mapTables(
  disk: TracedDisk,
  config: Config | undefined,
  onWarning: (message: string) => void,
): Promise<HintTable> {
  const table = new HintTable(systemClock, { maxExtents: DEFAULT_MAX_EXTENTS, rules: [], priorities: {} });
  table.addVolume({ id: 0, name: disk.path, sizeBytes: disk.sizeBytes });
  const warn = (_: object, message: string): void => onWarning(message);
  const problems = new ProblemLog({ info: () => {}, warn, error: warn });
  try {
    for (const database of config?.database.length ? config.database : findDatabases(disk)) {
      const LayoutType = layoutTypeOf(database.dataDir);
      if (!LayoutType) continue;
      await table.update({ source: 'files', put: await hintsOf(disk, new LayoutType(database, problems)) });
    }
  } catch (error) {
    onWarning(`The trace will not name every table: ${messageOf(error).split('\n')[0]}`);
  }
  return table;
}
