import { z } from 'zod';
import { KIB, SECTOR_BYTES } from '../base/units.js';
import { PAGE_CHECKSUMS, PAGE_FORMATS } from '../pages/page-map.js';
import { KINDS, LOWEST_PRIORITY, WRITE_TYPES } from '../policies/hint.js';
import { PRIORITY_NAMES } from './priorities.js';
import {
  type HintUpdate,
  MOST_HINTS_PER_UPDATE,
  MOST_RANGES_PER_UPDATE,
  OBJECT_ORDERS,
  type ObjectQuery,
} from './protocol.js';

const LONGEST_NAME = 1024;
const LONGEST_PATH = 4352;
const MOST_TABLES_PER_REQUEST = 100;
/** Both databases number their pages with 32 bits. */
const LARGEST_SPACE_BYTES = 2 ** 32 * 64 * KIB;

const name = z.string().min(1).max(LONGEST_NAME);
const path = z.string().min(1).max(LONGEST_PATH);
const bytes = z.int().multipleOf(SECTOR_BYTES);
const timeMs = z.number().positive().optional();

/** The length is checked first, so that a list far too long is refused without being read. */
function listOf<Item extends z.ZodType>(item: Item, most: number) {
  const fits = (list: unknown): boolean => !Array.isArray(list) || list.length <= most;
  return z.custom(fits, `Send at most ${most} of these at a time.`).pipe(z.array(item));
}

const pages = z.strictObject({
  space: path,
  format: z.enum(PAGE_FORMATS),
  page_bytes: z.literal([1, 2, 4, 8, 16, 32, 64].map((kib) => kib * KIB)),
  checksum: z.enum(PAGE_CHECKSUMS),
  heap: path.optional(),
  tablespace_id: z.uint32().optional(),
  unreadable: name.optional(),
});

const hint = z.strictObject({
  id: path,
  volume: name,
  ranges: listOf(
    z.strictObject({
      offset_bytes: bytes.nonnegative(),
      length_bytes: bytes.positive(),
      space_offset_bytes: bytes.nonnegative().max(LARGEST_SPACE_BYTES).optional(),
    }),
    MOST_RANGES_PER_UPDATE,
  ),
  object: name.optional(),
  table: name.optional(),
  partition_of: name.optional(),
  path: path.optional(),
  kind: z.enum(KINDS).optional(),
  priority: z
    .union([z.int().min(1).max(LOWEST_PRIORITY), z.enum(PRIORITY_NAMES)], {
      error: `Expected a number from 1 to ${LOWEST_PRIORITY}, or one of ${PRIORITY_NAMES.join(', ')}`,
    })
    .optional(),
  write_type: z.enum(WRITE_TYPES).optional(),
  pages: pages.optional(),
  ttl_ms: timeMs,
});

export const hintUpdate: z.ZodType<HintUpdate> = z.strictObject({
  source: name,
  clear: z.boolean().optional(),
  remove: listOf(path, MOST_HINTS_PER_UPDATE).optional(),
  put: listOf(hint, MOST_HINTS_PER_UPDATE)
    .refine(
      (hints) => hints.reduce((sum, { ranges }) => sum + ranges.length, 0) <= MOST_RANGES_PER_UPDATE,
      `Send at most ${MOST_RANGES_PER_UPDATE} ranges at a time.`,
    )
    .optional(),
  lease_ms: timeMs,
  age_ms: z.number().nonnegative().optional(),
});

export const objectQuery: z.ZodType<ObjectQuery> = z.strictObject({
  table: name.optional(),
  sort: z.enum(OBJECT_ORDERS).optional(),
  limit: z.int().nonnegative().optional(),
  cached: z.boolean().optional(),
});

export const tableList = z.strictObject({ tables: listOf(name, MOST_TABLES_PER_REQUEST) });
