import { UserError } from '../../base/errors.js';
import type { Tables } from '../../hints/tables.js';
import type { PageSpace, SharedPageMap } from '../../pages/page-map.js';

export type Selection = ReadonlyMap<string, readonly PageSpace[]>;

/** Undefined, like the selection, for all. */
export function spacesIn(selection: Selection | undefined): Set<PageSpace> | undefined {
  return selection && new Set([...selection.values()].flat());
}

/** The spaces of each table, by its full name, with their indexes, TOAST and partitions. No name means all, and gives undefined. */
export async function selectSpaces(
  map: SharedPageMap,
  tables: Tables,
  typed: readonly string[],
): Promise<Selection | undefined> {
  if (map.spaces().length === 0) {
    throw new UserError(
      'The daemon knows of no pages yet.',
      'Start `thermocline agent`, which tells it where they lie.',
    );
  }
  if (typed.length === 0) return undefined;
  const selected = new Map<string, PageSpace[]>();
  for (const [name, storedHints] of await tables.storedHintsOf(
    await Promise.all(typed.map((one) => tables.resolve(one))),
  )) {
    const spaces = storedHints.flatMap(({ space }) => space ?? []);
    if (spaces.length === 0) {
      throw new UserError(`${name} has no pages of PostgreSQL or InnoDB on a volume.`, 'Leave it out.');
    }
    selected.set(name, spaces);
  }
  return selected;
}
