import { join } from 'node:path';
import { MIB } from '../../base/units.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { qualifiedName } from '../../hints/names.js';
import { readBytes, readShortLines } from '../files.js';
import { filesIn, foldersIn, type Layout, type Role, recoveryRole, TEMPORARY } from '../layout.js';
import type { Troubles } from '../troubles.js';
import { PostgresCatalogue } from './catalogue.js';
import { catalogueRole, FIRST_USER_OID, relationKey } from './relations.js';

const DEFAULT_TABLESPACE_OID = 1663;
const SHARED_FOLDERS = ['global', 'pg_xact', 'pg_multixact', 'pg_subtrans', 'pg_commit_ts'];
const IN_DATABASE = /^(?:base|pg_tblspc\/(\d+)\/[^/]+)\/(\d+)\/([^/]+)$/;
/** A file node, then perhaps a fork, then perhaps the number of a 1 GB segment. */
const RELATION_FILE = /^(\d+)(?:_(?:fsm|vm|init))?(?:\.\d+)?$/;
const TEMPORARY_FILE = /(?:^|\/)pgsql_tmp\/|\/t\d+_\d+[^/]*$/;
/** Telling an index from a table costs a seek, which a smaller relation is not worth. */
const SMALLEST_INSPECTED_BYTES = MIB;

interface DatabaseFile {
  readonly databaseOid: string;
  /** Undefined for the few files that are no relation, such as the file node map. */
  readonly relation?: { readonly node: number; readonly key: string; readonly firstPath: string };
}

/** Whether a relation is an index: only those end their pages with a special space. Undefined until it has a page. */
function hasSpecialSpace(firstPath: string): boolean | undefined {
  const header = readBytes(firstPath, 0, 20);
  const pageBytes = header.readUInt16LE(18) & 0xff00;
  return pageBytes === 0 ? undefined : header.readUInt16LE(16) < pageBytes;
}

export class PostgresLayout implements Layout {
  readonly server = 'PostgreSQL';
  private readonly dataDir: string;
  private readonly catalogue: PostgresCatalogue | undefined;
  /** By the path of a relation's first segment. */
  private readonly isIndex = new Map<string, boolean | undefined>();

  constructor(config: DatabaseConfig, troubles: Troubles) {
    this.dataDir = config.dataDir;
    this.catalogue = config.user === undefined ? undefined : new PostgresCatalogue(config, troubles);
  }

  listFiles(): string[] {
    return [
      ...filesIn(join(this.dataDir, 'pg_wal')),
      ...SHARED_FOLDERS.flatMap((folder) => filesIn(join(this.dataDir, folder), 1)),
      ...this.tablespaces().flatMap((space) => foldersIn(space, /^\d+$/).flatMap((database) => filesIn(database))),
    ];
  }

  listTemporaryFiles(): string[] {
    // Parallel workers share their files in folders one level down.
    return this.tablespaces().flatMap((space) => filesIn(join(space, 'pgsql_tmp'), 1));
  }

  async consult(paths: readonly string[]): Promise<void> {
    const keys = new Map<string, Set<string>>();
    const firstPaths = new Set<string>();
    for (const path of paths) {
      const file = this.databaseFile(path);
      if (!file?.relation) continue;
      keys.set(file.databaseOid, (keys.get(file.databaseOid) ?? new Set<string>()).add(file.relation.key));
      firstPaths.add(file.relation.firstPath);
    }
    for (const path of this.isIndex.keys()) if (!firstPaths.has(path)) this.isIndex.delete(path);
    await this.catalogue?.refresh(keys);
  }

  roleOf(path: string, sizeBytes: number): Role {
    const relative = this.relative(path);
    if (TEMPORARY_FILE.test(relative)) return TEMPORARY;
    if (relative.startsWith('pg_wal/')) return recoveryRole('wal');
    const file = this.databaseFile(path);
    if (!file) return { object: relative.split('/')[0], kind: 'catalogue' };
    const { databaseOid, relation } = file;
    const named = relation && this.catalogue?.roleOf(databaseOid, relation.key);
    if (named) return named;
    const database = this.catalogue?.databaseName(databaseOid) ?? databaseOid;
    if (!relation || relation.node < FIRST_USER_OID) return catalogueRole(database);
    const { node, firstPath } = relation;
    if (!this.catalogue && sizeBytes >= SMALLEST_INSPECTED_BYTES && this.isIndex.get(firstPath) === undefined) {
      this.isIndex.set(firstPath, hasSpecialSpace(firstPath));
    }
    return { object: qualifiedName(database, String(node)), kind: this.isIndex.get(firstPath) ? 'index' : 'table' };
  }

  /** A tablespace's folder may also hold the files of another major version, after an upgrade. */
  private tablespaces(): string[] {
    const [version] = readShortLines(join(this.dataDir, 'PG_VERSION'));
    const ours = new RegExp(`^PG_${Number(version)}_\\d+$`);
    const others = foldersIn(join(this.dataDir, 'pg_tblspc'), /^\d+$/).flatMap((link) => foldersIn(link, ours));
    return [join(this.dataDir, 'base'), ...others];
  }

  private relative(path: string): string {
    return path.slice(this.dataDir.length + 1);
  }

  private databaseFile(path: string): DatabaseFile | undefined {
    const match = IN_DATABASE.exec(this.relative(path));
    if (!match) return undefined;
    const [, tablespace = DEFAULT_TABLESPACE_OID, databaseOid, name] = match;
    const node = RELATION_FILE.exec(name)?.[1];
    if (node === undefined) return { databaseOid };
    const firstPath = path.slice(0, -name.length) + node;
    return { databaseOid, relation: { node: Number(node), key: relationKey(tablespace, node), firstPath } };
  }
}
