import { join } from 'node:path';
import { MIB } from '../../base/units.js';
import type { DatabaseConfig } from '../../config/database-section.js';
import { qualifiedName } from '../../hints/names.js';
import type { HintPages } from '../../hints/protocol.js';
import type { PageFormat } from '../../pages/page-map.js';
import { type Cluster, CONTROL_BYTES, CONTROL_FILE, parseControlFile } from '../../pages/postgres/control-file.js';
import { readBytes, readShortLines } from '../files.js';
import { HeaderCache } from '../header-cache.js';
import {
  type FileRole,
  type FileVersion,
  filesIn,
  foldersIn,
  type Layout,
  recoveryRole,
  TEMPORARY,
} from '../layout.js';
import type { ProblemLog } from '../problem-log.js';
import { PostgresCatalogue } from './catalogue.js';
import { catalogueRole, FIRST_USER_OID, type Relation, relationKey } from './relations.js';

const DEFAULT_TABLESPACE_OID = 1663;
/** The folder of the catalogues that all databases share. */
const SHARED = 'global';
const SHARED_FOLDERS = [SHARED, 'pg_xact', 'pg_multixact', 'pg_subtrans', 'pg_commit_ts'];
const IN_DATABASE = /^(?:global|(?:base|pg_tblspc\/(\d+)\/[^/]+)\/(\d+))\/([^/]+)$/;
/** A file node, then perhaps a fork, then perhaps the number of a 1 GB segment. */
const RELATION_FILE = /^(\d+)(_(?:fsm|vm|init))?(?:\.(\d{1,6}))?$/;
const TEMPORARY_FILE = /(?:^|\/)pgsql_tmp\/|\/t\d+_\d+[^/]*$/;
/** Telling an index from a table costs a seek, which a smaller relation is not worth. */
const SMALLEST_INSPECTED_BYTES = MIB;

const FIRST_PAGE = { special: 16, sizeAndVersion: 18, btreeMagic: 24, bytes: 28 };
const BTREE_MAGIC = 0x053162;

interface RelationFile {
  readonly node: number;
  readonly key: string;
  /** Empty for the main fork. */
  readonly fork: string;
  readonly segment: number;
  readonly firstPath: string;
}

interface DatabaseFile {
  readonly databaseOid: string;
  /** Undefined for the few files that are no relation, such as the file node map. */
  readonly relation?: RelationFile;
}

function readCluster(dataDir: string): Cluster {
  return parseControlFile(readBytes(join(dataDir, CONTROL_FILE), 0, CONTROL_BYTES));
}

/** Only indexes end their pages with a special space. Undefined until the relation has a page. */
function readFormat(firstPath: string): PageFormat | undefined {
  const header = readBytes(firstPath, 0, FIRST_PAGE.bytes);
  const pageBytes = header.readUInt16LE(FIRST_PAGE.sizeAndVersion) & 0xff00;
  if (pageBytes === 0) return undefined;
  if (header.readUInt16LE(FIRST_PAGE.special) >= pageBytes) return 'postgres-heap';
  return header.readUInt32LE(FIRST_PAGE.btreeMagic) === BTREE_MAGIC ? 'postgres-btree' : 'postgres-other';
}

export class PostgresLayout implements Layout {
  readonly server = 'PostgreSQL';
  private readonly dataDir: string;
  private readonly catalogue: PostgresCatalogue | undefined;
  /** By the path of a relation's first segment. */
  private readonly formats = new HeaderCache(readFormat);
  private cluster: Cluster;

  constructor(config: DatabaseConfig, problems: ProblemLog) {
    this.dataDir = config.dataDir;
    this.cluster = readCluster(config.dataDir);
    this.catalogue = config.user === undefined ? undefined : new PostgresCatalogue(config, problems);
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

  async refreshMetadata(paths: readonly string[]): Promise<void> {
    const keys = new Map<string, Set<string>>();
    for (const path of paths) {
      const file = this.databaseFile(path);
      if (!file?.relation || file.databaseOid === SHARED) continue;
      keys.set(file.databaseOid, (keys.get(file.databaseOid) ?? new Set<string>()).add(file.relation.key));
    }
    this.cluster = readCluster(this.dataDir);
    this.formats.startRound(new Set(paths));
    await this.catalogue?.refresh(keys);
  }

  roleOf(path: string, fileVersion: FileVersion): FileRole {
    const relative = this.relative(path);
    if (TEMPORARY_FILE.test(relative)) return TEMPORARY;
    if (relative.startsWith('pg_wal/')) return recoveryRole('wal');
    const file = this.databaseFile(path);
    if (!file) return { object: relative.split('/')[0], kind: 'catalogue' };
    const { databaseOid, relation } = file;
    if (!relation) return this.catalogueRoleOf(databaseOid);
    const { role, format, heapKey, unreadable } =
      this.catalogue?.relationOf(databaseOid, relation.key) ?? this.guess(databaseOid, relation, path, fileVersion);
    const isMain = relation.fork === '';
    const pages: HintPages = {
      unreadable,
      ...this.cluster.pages,
      space: `${databaseOid}/${relation.key}${relation.fork}`,
      format: isMain ? format : 'postgres-other',
      heap: isMain && heapKey !== undefined ? `${databaseOid}/${heapKey}` : undefined,
    };
    return { ...role, pages, spaceOffsetBytes: relation.segment * this.cluster.segmentBytes };
  }

  private catalogueRoleOf(databaseOid: string): FileRole {
    if (databaseOid === SHARED) return { object: SHARED, kind: 'catalogue' };
    return catalogueRole(this.catalogue?.databaseName(databaseOid) ?? databaseOid);
  }

  /** For a relation that the catalogue does not name. */
  private guess(
    databaseOid: string,
    { node, firstPath }: RelationFile,
    path: string,
    fileVersion: FileVersion,
  ): Relation {
    if (databaseOid === SHARED || node < FIRST_USER_OID) {
      return { role: this.catalogueRoleOf(databaseOid), format: 'postgres-other' };
    }
    const inspects = !this.catalogue && path === firstPath && fileVersion.sizeBytes >= SMALLEST_INSPECTED_BYTES;
    const format = inspects ? this.formats.of(path, fileVersion) : this.formats.known(firstPath);
    const object = qualifiedName(this.catalogue?.databaseName(databaseOid) ?? databaseOid, String(node));
    const kind = format === undefined || format === 'postgres-heap' ? 'table' : 'index';
    return { role: { object, kind }, format: format ?? 'postgres-other' };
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
    const [, tablespace = DEFAULT_TABLESPACE_OID, databaseOid = SHARED, name] = match;
    const [, node, fork = '', segment = 0] = RELATION_FILE.exec(name) ?? [];
    if (node === undefined) return { databaseOid };
    const firstPath = path.slice(0, -name.length) + node;
    return {
      databaseOid,
      relation: { node: Number(node), key: relationKey(tablespace, node), fork, segment: Number(segment), firstPath },
    };
  }
}
