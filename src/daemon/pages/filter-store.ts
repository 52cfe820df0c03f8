import { join } from 'node:path';
import { z } from 'zod';
import { Mutex } from '../../base/async/mutex.js';
import { UserError } from '../../base/errors.js';
import { StateFile } from '../../base/files/state-file.js';
import { closest } from '../../base/suggest.js';
import { BUILT_IN_FILTERS, type FilterSpec } from '../../scan/filter.js';
import { PageThread } from '../../scan/page-thread.js';

const MOST_FILTERS = 64;

const stored = z.object({ filters: z.array(z.object({ name: z.string(), source: z.string() })) });
type UserFilter = z.infer<typeof stored>['filters'][number];

function isBuiltIn(name: string): boolean {
  return (BUILT_IN_FILTERS as readonly string[]).includes(name);
}

/** Users' filters, which are added once and then called by name, as in Sivathanu and others' SRPC. */
export class FilterStore {
  private readonly file: StateFile<z.infer<typeof stored>>;
  private readonly mutex = new Mutex();

  constructor(stateDir: string) {
    this.file = new StateFile(join(stateDir, 'filters.json'), { version: 1, schema: stored, redo: 'add them again' });
  }

  list(): { name: string; built_in: boolean }[] {
    return [...BUILT_IN_FILTERS, ...this.read().map(({ name }) => name)].map((name) => ({
      name,
      built_in: isBuiltIn(name),
    }));
  }

  find(name: string): FilterSpec {
    const found = isBuiltIn(name) ? { name } : this.read().find((filter) => filter.name === name);
    if (found) return found;
    const names = this.list().map((filter) => filter.name);
    const meant = closest(name, names);
    throw new UserError(
      `No filter is named "${name}".`,
      `${meant ? `Did you mean "${meant}"? ` : ''}The filters are: ${names.join(', ')}.`,
    );
  }

  /** Replaces one of the same name. Refuses one that does not load. */
  add(filter: UserFilter): Promise<void> {
    return this.change(filter.name, async (others) => {
      if (others.length >= MOST_FILTERS)
        throw new UserError(`There are ${MOST_FILTERS} filters already.`, 'Remove one.');
      await (await PageThread.start(true, filter)).close();
      return [...others, filter];
    });
  }

  remove(name: string): Promise<void> {
    return this.change(name, async (others) => {
      this.find(name);
      return others;
    });
  }

  private read(): UserFilter[] {
    return this.file.read()?.filters ?? [];
  }

  private change(name: string, edit: (others: UserFilter[]) => Promise<UserFilter[]>): Promise<void> {
    if (isBuiltIn(name)) throw new UserError(`The filter "${name}" is built in.`, 'Give another name.');
    return this.mutex.run(async () =>
      this.file.write({ filters: await edit(this.read().filter((filter) => filter.name !== name)) }),
    );
  }
}
