import { readlinkSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../../base/errors.js';
import { MIB } from '../../base/units.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import type { HintPages } from '../../hints/protocol.js';
import { Backoff } from '../backoff.js';
import { INTERVALS_PER_CATALOGUE } from '../connection.js';
import { readShortLines } from '../files.js';
import { HeaderCache } from '../header-cache.js';
import {
  type FileRole,
  type FileVersion,
  filesIn,
  foldersIn,
  type Layout,
  recoveryRole,
  TEMPORARY,
  unlessGone,
} from '../layout.js';
import type { ProblemLog } from '../problem-log.js';
import { Schedule } from '../schedule.js';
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
import { UNCHECKED_SETTINGS } from './settings.js';
import { readDoublewriteArea, readTablespaceHeader, unreadableHeader } from './tablespace-header.js';

const REDO_FOLDER = '#innodb_redo';
const TABLESPACE_FILE = /\.ib[du]$|^undo_?\d+$/;
const MOST_SYSTEM_FILES = 1000;
/** IMPORT TABLESPACE gives the first page a new id, and then the others. For this long, their ids are not checked. */
const LONGEST_IMPORT_MS = 3_600_000;
const NOT_READ_YET = unreadableHeader('the agent has not read its first page yet');

function pagesOf(space: string, header = NOT_READ_YET): HintPages {
  return { ...header, space, format: 'innodb' };
}

function isSameFolder(a: string, b: string): boolean {
  const [one, other] = [a, b].map((path) => unlessGone(() => statSync(path)));
  return one !== undefined && one.dev === other?.dev && one.ino === other.ino;
}

/** MariaDB and MySQL 8. File names hold the tables' names, so a connection only adds the files kept elsewhere. */
export class MysqlLayout implements Layout {
  readonly server = 'MySQL or MariaDB';
  private readonly schedule = new Schedule();
  private readonly backoff: Backoff;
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
  private readonly doublewrites = new HeaderCache(readDoublewriteArea);
  private readonly headers = new HeaderCache(readTablespaceHeader, ({ unreadable }) => unreadable !== undefined);

  constructor(
    private readonly config: DatabaseConfig,
    private readonly problems: ProblemLog,
  ) {
    this.backoff = new Backoff(config);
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
    // MySQL renames a redo file just before it writes to it, and may fill it before the next refresh of all files.
    const redo = this.redoFolders.flatMap((folder) => filesIn(folder)).filter((path) => isKnownFile(basename(path)));
    return [...named.filter((path) => basename(path).startsWith('#sql')), ...redo, ...this.unlinkedFiles()];
  }

  async refreshMetadata(files: readonly string[]): Promise<void> {
    const present = new Set(files);
    for (const headers of [this.headers, this.doublewrites]) headers.startRound(present);
    const { user, intervalMs, dataDir } = this.config;
    if (user === undefined) {
      // MariaDB has no such file.
      return this.problems.update('settings', present.has(join(dataDir, 'mysql.ibd')) && UNCHECKED_SETTINGS);
    }
    if (!this.backoff.isDue() || !this.schedule.isDue(intervalMs * (this.reachable ? INTERVALS_PER_CATALOGUE : 1)))
      return;
    const read = () => this.backoff.run(() => readServerPaths(this.config));
    const paths = await this.schedule.run(() => this.problems.attempt('catalogue', read));
    if (paths) this.problems.update('settings', paths.unsafe);
    this.reachable = paths !== undefined;
    this.paths = paths ?? this.paths;
  }

  roleOf(path: string, file: FileVersion): FileRole {
    if (SYSTEM_TABLESPACE.test(basename(path))) return this.systemRole(path, file);
    const role = this.roleByName(path);
    if (role === TEMPORARY || !TABLESPACE_FILE.test(basename(path))) return role;
    const pages = pagesOf(path, this.headers.of(path, file));
    const formerId = this.headers.formerly(path, LONGEST_IMPORT_MS)?.tablespace_id ?? pages.tablespace_id;
    return { ...role, pages: formerId === pages.tablespace_id ? pages : { ...pages, tablespace_id: undefined } };
  }

  expireHeader(path: string): void {
    this.headers.expire(SYSTEM_TABLESPACE.test(basename(path)) ? join(dirname(path), 'ibdata1') : path);
  }

  private roleByName(path: string): FileRole {
    const [folder, name] = [dirname(path), basename(path)];
    const isInTemporaryFolder = name.startsWith('#sql') && this.paths.temporaryFolders.includes(folder);
    if (isInTemporaryFolder || path.startsWith('/proc/')) return TEMPORARY;
    const tablespace = this.paths.generalTablespaces.get(path);
    if (tablespace !== undefined) return generalTablespaceRole(name, tablespace);
    const isTopLevel = folder === this.config.dataDir;
    // A table's file has an extension that no file of the server's has, but mysql.ibd could be either.
    const role = isTopLevel || name !== 'mysql.ibd' ? serverFileRole(name) : undefined;
    return role ?? tableFileRole(isTopLevel ? undefined : basename(folder), name);
  }

  /** Without undo tablespaces, nearly all that happens in the system tablespace is undo. */
  private systemRole(path: string, file: FileVersion): FileRole {
    const role: FileRole = this.hasUndoFiles ? { object: 'system', kind: 'catalogue' } : UNDO;
    const pathOf = (number: number): string => join(dirname(path), `ibdata${number}`);
    const [space, number] = [pathOf(1), Number(basename(path).slice('ibdata'.length))];
    if (path !== space) {
      // Its pages are numbered on from those of the files before it, which no longer grow.
      const sizes = Array.from({ length: Math.min(number - 1, MOST_SYSTEM_FILES) }, (_, index) =>
        unlessGone(() => statSync(pathOf(index + 1)).size),
      );
      if (sizes.length !== number - 1 || sizes.includes(undefined)) return role;
      const spaceOffsetBytes = sizes.reduce((sum: number, size = 0) => sum + size - (size % MIB), 0);
      return { ...role, spaceOffsetBytes, pages: pagesOf(space, this.headers.known(space)) };
    }
    const area = this.doublewrites.of(path, file);
    // MySQL still reserves the two extents, and never uses them.
    const except = area && { ...area, role: this.hasDoublewriteFiles ? role : recoveryRole('doublewrite') };
    return { ...role, except, pages: pagesOf(space, this.headers.of(path, file)) };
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
      this.problems.clear('sort files');
      return unlinked;
    } catch (error) {
      this.problems.report('sort files', error);
      return [];
    }
  }
}
