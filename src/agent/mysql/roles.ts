import { qualifiedName } from '../../hints/names.js';
import { type FileRole, recoveryRole, TEMPORARY } from '../layout.js';
import { decodeFileName } from './file-names.js';

export const UNDO: FileRole = { object: 'undo', kind: 'undo' };
const CATALOGUE: FileRole = { object: 'catalogue', kind: 'catalogue' };

export const SYSTEM_TABLESPACE = /^ibdata\d+$/;
export const UNDO_FILE = /^undo_?\d+$|\.ibu$/;
export const DOUBLEWRITE_FILE = /^#ib_\d+_\d+\.b?dblwr$/;

/** Files that belong to the whole server, by name. */
const SERVER_FILES: readonly [RegExp, FileRole][] = [
  [/^(?:ib_logfile\d+|#ib_redo\d+(?:_tmp)?|aria_log\.\d+)$/, recoveryRole('redo')],
  [DOUBLEWRITE_FILE, recoveryRole('doublewrite')],
  [UNDO_FILE, UNDO],
  [/^(?:ibtmp\d+|temp_\d+\.ibt)$/, TEMPORARY],
  [/\.\d{6,}$/, recoveryRole('binlog')],
  [/^mysql\.ibd$/, CATALOGUE],
];

const SYSTEM_DATABASES = ['mysql', 'sys', 'performance_schema'];
/** InnoDB, MyISAM, Aria, CSV and ARCHIVE. */
const TABLE_FILE = /^(.+?)(?:#p#(.+?)(?:#sp#.+)?)?\.(?:ibd|MYD|MAD|CSV|ARZ|(MYI|MAI))$/i;
const DEFINITION_FILE = /\.(?:frm|sdi|par|opt|isl|TRG|TRN|CSM)$/i;
const UUID_FILE = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\.ibd$/;
const FULL_TEXT_FILE = /^fts_[0-9a-f]{16}_/i;

export function serverFileRole(name: string): FileRole | undefined {
  return SERVER_FILES.find(([pattern]) => pattern.test(name))?.[1];
}

/** People keep dumps and the like in the data directory too. */
export function isKnownFile(name: string): boolean {
  return (
    [SYSTEM_TABLESPACE, TABLE_FILE, DEFINITION_FILE].some((pattern) => pattern.test(name)) || !!serverFileRole(name)
  );
}

/** Named after its file, as it is without a connection, unless the server made that name up. */
export function generalTablespaceRole(name: string, tablespace: string): FileRole {
  return UUID_FILE.test(name) ? { object: qualifiedName(tablespace), kind: 'table' } : tableFileRole(undefined, name);
}

/** `folder` is undefined for a general tablespace, which belongs to no database. */
export function tableFileRole(folder: string | undefined, name: string): FileRole {
  const match = TABLE_FILE.exec(name);
  if (!match || SYSTEM_DATABASES.includes(folder ?? '')) return CATALOGUE;
  const [, file, partition, indexFile] = match;
  if (folder === undefined) return { object: qualifiedName(decodeFileName(file)), kind: 'table' };
  const database = decodeFileName(folder);
  // ALTER and OPTIMIZE build the new table under a name of their own. It is there to stay, so it is not temporary.
  if (file.startsWith('#sql')) return { object: qualifiedName(database, '#sql'), kind: 'table' };
  if (FULL_TEXT_FILE.test(file)) return { object: qualifiedName(database, '#fulltext'), kind: 'index' };
  const whole = qualifiedName(database, decodeFileName(file));
  const table = partition ? `${whole}.${qualifiedName(decodeFileName(partition))}` : whole;
  const partition_of = partition ? whole : undefined;
  if (indexFile) return { object: `${table}.indexes`, kind: 'index', table, partition_of };
  return { object: table, kind: 'table', partition_of };
}
