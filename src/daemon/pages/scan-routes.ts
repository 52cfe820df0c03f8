import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { z } from 'zod';
import { withCleanup } from '../../base/async/cleanup.js';
import { UserError } from '../../base/errors.js';
import { type MemoryPlan, reserveForScan } from '../../config/memory-plan.js';
import type { Tables } from '../../hints/tables.js';
import type { ControlServer } from '../../protocols/control/server.js';
import { FILTER_LIMITS } from '../../scan/filter.js';
import { PageThread } from '../../scan/page-thread.js';
import type { OpenScan } from '../../scan/protocol.js';
import { SIDES } from '../../scan/side-chooser.js';
import type { FilterStore } from './filter-store.js';
import { ScanSession } from './scan-session.js';
import { selectSpaces, spacesIn } from './selection.js';
import { type WalkParts, waitUntil } from './walk.js';

const scanRequest = z.strictObject({
  filter: z.string(),
  tables: z.array(z.string()).max(1000).default([]),
  since_lsn: z
    .string()
    .regex(/^\d{1,20}$/)
    .optional(),
});
const stepRequest = z.strictObject({ id: z.string(), place: z.enum(SIDES), most_bytes: z.int().positive() });
const filterName = z.strictObject({ name: z.string() });
const userFilter = z.strictObject({
  name: z.string().regex(/^[\p{L}\p{N}_][\p{L}\p{N}_.-]{0,63}$/u, 'Use up to 64 letters, digits, "_", "." or "-".'),
  source: z.string().max(FILTER_LIMITS.sourceBytes),
});

const STALE_MAP = 'The agent has not said where the pages lie now, so newer ones may be missing. Check that it runs.';

export function routeScans(
  control: ControlServer,
  parts: Omit<WalkParts, 'copy' | 'check' | 'signal'>,
  tables: Tables,
  filters: FilterStore,
  memory: () => MemoryPlan,
): void {
  const sessions = new Map<string, ScanSession>();
  const reservedBytes = new Map<string, number>();

  control.route('GET', '/v1/filters', () => filters.list());
  control.route('PUT', '/v1/filters', ({ body }) => filters.add(body(userFilter)));
  control.route('DELETE', '/v1/filters', ({ body }) => filters.remove(body(filterName).name));

  control.route('POST', '/v1/scan', ({ body, send, signal }) =>
    withCleanup(async (cleanup) => {
      const { filter: name, tables: typed, since_lsn } = body(scanRequest);
      const filter = { ...filters.find(name), since_lsn };
      const id = randomUUID();
      reservedBytes.set(id, reserveForScan(memory(), [...reservedBytes.values()], filter.source !== undefined));
      cleanup.add(() => reservedBytes.delete(id));
      cleanup.add(() => sessions.delete(id));

      // The pages that changed last are those that the map is likeliest to lack.
      const askedMs = parts.clock.nowMs();
      const spaces = [...(spacesIn(await selectSpaces(parts.map, tables, typed)) ?? parts.map.spaces())];
      const isFresh = (): boolean =>
        spaces.every(({ sizeBytes, confirmedMs }) => sizeBytes === 0 || confirmedMs > askedMs);
      const warnings = since_lsn === undefined || (await waitUntil({ ...parts, signal }, isFresh)) ? [] : [STALE_MAP];

      const selected = spacesIn(await selectSpaces(parts.map, tables, typed));
      const checker = cleanup.closing(await PageThread.start(true));
      const thread = cleanup.closing(await PageThread.start(true, filter));
      const walkParts = { ...parts, signal, check: checker.check.bind(checker) };
      sessions.set(id, cleanup.closing(new ScanSession(walkParts, thread, selected, warnings)));
      send({ id, filter } satisfies OpenScan);
      if (!signal.aborted) await once(signal, 'abort');
    }),
  );

  control.route('POST', '/v1/scan/next', ({ body }) => {
    const { id, place, most_bytes } = body(stepRequest);
    const session = sessions.get(id);
    if (!session) throw new UserError('The scan has ended.', 'Run it again.');
    return session.next({ place, mostBytes: most_bytes });
  });
}
