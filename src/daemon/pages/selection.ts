import { UserError } from '../../base/errors.js';
import type { Tables } from '../../hints/tables.js';
import type { PageMap, PageSpace } from '../../pages/page-map.js';

/** The spaces of these tables, with their indexes, TOAST and partitions. No name means all, and gives undefined. */
export async function selectSpaces(
  map: PageMap,
  tables: Tables,
  typed: readonly string[],
): Promise<Set<PageSpace> | undefined> {
  if (map.spaces().length === 0) {
    throw new UserError(
      'The daemon knows of no pages yet.',
      'Start `thermocline agent`, which tells it where they lie.',
    );
  }
  if (typed.length === 0) return undefined;
  const selected = new Set<PageSpace>();
  for (const [name, storedHints] of await tables.storedHintsOf(
    await Promise.all(typed.map((one) => tables.resolve(one))),
  )) {
    const spaces = storedHints.flatMap(({ space }) => space ?? []);
    if (spaces.length === 0) {
      throw new UserError(`${name} has no pages of PostgreSQL or InnoDB on a volume.`, 'Leave it out.');
    }
    for (const space of spaces) selected.add(space);
  }
  return selected;
}
