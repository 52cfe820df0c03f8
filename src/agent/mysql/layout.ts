import { readlinkSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../../base/errors.js';
import { KIB, MIB } from '../../base/units.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { INTERVALS_PER_CATALOGUE } from '../connection.js';
import { readBytes, readShortLines } from '../files.js';
import { filesIn, foldersIn, type Layout, type Role, recoveryRole, TEMPORARY, unlessGone } from '../layout.js';
import { Schedule } from '../schedule.js';
import type { Troubles } from '../troubles.js';
import {
  DOUBLEWRITE_FILE,
  generalTablespaceRole,
  isKnownFile,
  SYSTEM_TABLESPACE,
  serverFileRole,
  tableFileRole,
  UNDO,
  UNDO_FILE,
} from './roles.js';
import { readServerPaths, type ServerPaths } from './server-paths.js';

const REDO_FOLDER = '#innodb_redo';
const PAGE_SIZES = [16, 4, 8, 32, 64].map((kib) => kib * KIB);
const TRANSACTION_SYSTEM_PAGE = 5;
const DOUBLEWRITE_MAGIC = 536_853_855;
const DOUBLEWRITE_MAGIC_FROM_PAGE_END = 190;

/** MariaDB, and MySQL before 8.0.20, keep the doublewrite buffer in two neighbouring extents of ibdata1. */
function doublewriteIn(path: string): Role['except'] {
  for (const pageBytes of PAGE_SIZES) {
    const header = readBytes(path, (TRANSACTION_SYSTEM_PAGE + 1) * pageBytes - DOUBLEWRITE_MAGIC_FROM_PAGE_END, 12);
    if (header.readUInt32BE(0) !== DOUBLEWRITE_MAGIC) continue;
    const extentBytes = Math.max(MIB, 64 * pageBytes);
    const startBytes = header.readUInt32BE(4) * pageBytes;
    return {
      startBytes,
      endBytes: header.readUInt32BE(8) * pageBytes + extentBytes,
      role: recoveryRole('doublewrite'),
    };
  }
  return undefined;
}

function isSameFolder(a: string, b: string): boolean {
  const [one, other] = [a, b].map((path) => unlessGone(() => statSync(path)));
  return one !== undefined && one.dev === other?.dev && one.ino === other.ino;
}

/** MariaDB and MySQL 8. File names hold the tables' names, so a connection only adds the files kept elsewhere. */
export class MysqlLayout implements Layout {
  readonly server = 'MySQL or MariaDB';
  private readonly schedule = new Schedule();
  private paths: ServerPaths = {
    logFolders: [],
    temporaryFolders: [],
    tablespaceFiles: [],
    generalTablespaces: new Map(),
  };
  private reachable = false;
  private hasUndoFiles = false;
  private hasDoublewriteFiles = false;
  private redoFolders: readonly string[] = [];
  private pidFiles: readonly string[] = [];
  private readonly doublewrites = new Map<string, Role['except']>();

  constructor(
    private readonly config: DatabaseConfig,
    private readonly troubles: Troubles,
  ) {
    if (config.user !== undefined && config.socket === undefined && config.port === undefined) {
      throw new UserError(
        `The [[database]] for ${config.dataDir} has a user, but no socket or port.`,
        'Add one, such as socket = "/run/mysqld/mysqld.sock". Tables are named without a user too.',
      );
    }
  }

  listFiles(): string[] {
    const { dataDir } = this.config;
    const own = filesIn(dataDir);
    const inFolders = foldersIn(dataDir, /^(?!lost\+found$|\.)/).flatMap((folder) => filesIn(folder));
    const elsewhere = this.paths.logFolders.flatMap((folder) => [
      ...filesIn(folder),
      ...filesIn(join(folder, REDO_FOLDER)),
      ...filesIn(join(folder, '#innodb_temp')),
    ]);
    const known = [...own, ...inFolders, ...elsewhere].filter((path) => isKnownFile(basename(path)));
    const linked = inFolders.filter((path) => path.endsWith('.isl')).map((link) => readShortLines(link)[0].trim());
    this.pidFiles = own.filter((path) => path.endsWith('.pid'));
    this.redoFolders = [...new Set(known.map(dirname))].filter((folder) => basename(folder) === REDO_FOLDER);
    this.hasUndoFiles = known.some((path) => UNDO_FILE.test(basename(path)));
    this.hasDoublewriteFiles = known.some((path) => DOUBLEWRITE_FILE.test(basename(path)));
    const remote = [...linked, ...this.paths.tablespaceFiles].map((path) => resolve(dataDir, path));
    return [...new Set([...known, ...remote])];
  }

  listTemporaryFiles(): string[] {
    const named = this.paths.temporaryFolders.flatMap((folder) => filesIn(folder));
    // MySQL renames a redo file just before it writes to it, and may fill it before the next look at all files.
    const redo = this.redoFolders.flatMap((folder) => filesIn(folder)).filter((path) => isKnownFile(basename(path)));
    return [...named.filter((path) => basename(path).startsWith('#sql')), ...redo, ...this.unlinkedFiles()];
  }

  async consult(): Promise<void> {
    const { user, intervalMs } = this.config;
    if (user === undefined || !this.schedule.isDue(intervalMs * (this.reachable ? INTERVALS_PER_CATALOGUE : 1))) return;
    const paths = await this.schedule.run(() => this.troubles.attempt('catalogue', () => readServerPaths(this.config)));
    this.reachable = paths !== undefined;
    this.paths = paths ?? this.paths;
  }

  roleOf(path: string): Role {
    const [folder, name] = [dirname(path), basename(path)];
    const isInTemporaryFolder = name.startsWith('#sql') && this.paths.temporaryFolders.includes(folder);
    if (isInTemporaryFolder || path.startsWith('/proc/')) return TEMPORARY;
    if (SYSTEM_TABLESPACE.test(name)) return this.systemRole(path);
    const tablespace = this.paths.generalTablespaces.get(path);
    if (tablespace !== undefined) return generalTablespaceRole(name, tablespace);
    const isTopLevel = folder === this.config.dataDir;
    // A table's file has an extension that no file of the server's has, but mysql.ibd could be either.
    const role = isTopLevel || name !== 'mysql.ibd' ? serverFileRole(name) : undefined;
    return role ?? tableFileRole(isTopLevel ? undefined : basename(folder), name);
  }

  /** Without undo tablespaces, nearly all that happens in the system tablespace is undo. */
  private systemRole(path: string): Role {
    const role: Role = this.hasUndoFiles ? { object: 'system', kind: 'catalogue' } : UNDO;
    // MySQL still reserves the two extents, and never uses them.
    if (this.hasDoublewriteFiles) return role;
    if (!this.doublewrites.has(path)) this.doublewrites.set(path, doublewriteIn(path));
    return { ...role, except: this.doublewrites.get(path) };
  }

  /** The server unlinks its sort files as it opens them, so they are found only among its descriptors. */
  private unlinkedFiles(): string[] {
    try {
      const pidFiles = this.paths.pidFile === undefined ? this.pidFiles : [this.paths.pidFile];
      const processes = pidFiles.map((file) => `/proc/${Number(readShortLines(file)[0])}`);
      // The pid may be stale, or from another namespace. The server works in its data directory.
      const server = processes.find((folder) => isSameFolder(`${folder}/cwd`, this.config.dataDir));
      const descriptors = server === undefined ? [] : filesIn(`${server}/fd`);
      const unlinked = descriptors.filter((link) => unlessGone(() => readlinkSync(link))?.endsWith(' (deleted)'));
      this.troubles.clear('sort files');
      return unlinked;
    } catch (error) {
      this.troubles.report('sort files', error);
      return [];
    }
  }
}
