import type pg from 'pg';
import { qualifiedName } from '../../hints/names.js';
import type { PageFormat } from '../../pages/page-map.js';
import type { FileRole } from '../layout.js';

/** Object ids below this belong to PostgreSQL itself. */
export const FIRST_USER_OID = 16_384;

// `heap` is the table or TOAST table that a relation is or indexes; `owner` is the user's table behind that.
// pg_relation_filenode knows the mapped catalogues, and like the rest of this it locks no user's table.
// The catalogue's statistics lag behind a burst of new tables, and a nested loop over them would then take minutes.
const RELATIONS = `SET LOCAL enable_nestloop = off; SET LOCAL max_parallel_workers_per_gather = 0;
  SELECT coalesce(nullif(relation.reltablespace, 0), current.dattablespace) AS tablespace,
    coalesce(nullif(heap.reltablespace, 0), current.dattablespace) AS heap_tablespace,
    pg_relation_filenode(heap.oid) AS heap_node, method.amname AS method, heap_method.amname AS heap_method,
    pg_relation_filenode(relation.oid) AS node, relation.relname AS name, relation.relkind = 'i' AS is_index,
    heap.relkind = 't' AS is_toast, owner.oid < ${FIRST_USER_OID} AS is_system,
    owner_schema.nspname AS schema, owner.relname AS table, root_schema.nspname AS root_schema, root.relname AS root
  FROM pg_class relation
    JOIN pg_database current ON current.datname = current_database()
    LEFT JOIN pg_index ON indexrelid = relation.oid
    JOIN pg_class heap ON heap.oid = coalesce(indrelid, relation.oid)
    LEFT JOIN pg_am method ON method.oid = relation.relam
    LEFT JOIN pg_am heap_method ON heap_method.oid = heap.relam
    LEFT JOIN pg_class toasted ON toasted.reltoastrelid = heap.oid
    JOIN pg_class owner ON owner.oid = coalesce(toasted.oid, heap.oid)
    JOIN pg_namespace owner_schema ON owner_schema.oid = owner.relnamespace
    LEFT JOIN pg_class root ON root.oid = CASE WHEN owner.relispartition THEN pg_partition_root(owner.oid)::oid END
    LEFT JOIN pg_namespace root_schema ON root_schema.oid = root.relnamespace
  WHERE relation.relkind IN ('r', 'i', 't', 'm', 'S') AND relation.relpersistence <> 't' AND NOT relation.relisshared`;

interface Row {
  readonly tablespace: number;
  readonly node: number;
  readonly heap_tablespace: number;
  readonly heap_node: number;
  /** The access methods. A sequence has none. */
  readonly method: string | null;
  readonly heap_method: string | null;
  readonly name: string;
  readonly is_index: boolean;
  readonly is_toast: boolean;
  readonly is_system: boolean;
  readonly schema: string;
  readonly table: string;
  readonly root_schema: string;
  readonly root: string | null;
}

export interface Relation {
  readonly role: FileRole;
  /** Of its main fork. */
  readonly format: PageFormat;
  /** For an index: the `relationKey` of what it indexes. */
  readonly heapKey?: string;
  readonly unreadable?: string;
}

const FORMATS = new Map<string | null, PageFormat>([
  ['heap', 'postgres-heap'],
  ['btree', 'postgres-btree'],
]);

export function catalogueRole(database: string): FileRole {
  return { object: qualifiedName(database, 'pg_catalog'), kind: 'catalogue' };
}

/** A file node is unique only within its tablespace. */
export function relationKey(tablespace: number | string, node: number | string): string {
  return `${tablespace}/${node}`;
}

function roleOf(database: string, row: Row): FileRole {
  if (row.is_system) return catalogueRole(database);
  const table = qualifiedName(database, row.schema, row.table);
  const partition_of = row.root === null ? undefined : qualifiedName(database, row.root_schema, row.root);
  if (row.is_toast) return { object: `${table}.toast`, kind: 'toast', table, partition_of };
  if (row.is_index)
    return { object: qualifiedName(database, row.schema, row.name), kind: 'index', table, partition_of };
  return { object: table, kind: 'table', partition_of };
}

function relationOf(database: string, row: Row): Relation {
  // An extension's tables, and their indexes, may be compressed or encrypted.
  const isForeign = row.heap_method !== null && row.heap_method !== 'heap';
  return {
    role: roleOf(database, row),
    format: FORMATS.get(row.method) ?? 'postgres-other',
    heapKey: row.is_index ? relationKey(row.heap_tablespace, row.heap_node) : undefined,
    unreadable: isForeign ? `the table's access method, ${row.heap_method}, is unknown` : undefined,
  };
}

/** By `relationKey`. */
export async function readRelations(client: pg.Client, database: string): Promise<Map<string, Relation>> {
  const rows = [await client.query<Row>(RELATIONS)].flat().flatMap((result) => result.rows);
  return new Map(rows.map((row) => [relationKey(row.tablespace, row.node), relationOf(database, row)]));
}
