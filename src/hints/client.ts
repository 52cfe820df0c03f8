import { ControlClient } from '../protocols/control/client.js';
import {
  type HintReceipt,
  type HintUpdate,
  MOST_HINTS_PER_UPDATE,
  MOST_RANGES_PER_UPDATE,
  type ObjectQuery,
  type ObjectsReport,
  type PinsReport,
  type RangeHint,
  type TableReport,
} from './protocol.js';

/** Cuts an update into requests that are within the daemon's limits, keeping its order. */
function* requestsOf({ source, lease_ms, clear, remove = [], put = [] }: HintUpdate): Generator<HintUpdate> {
  let request = { source, lease_ms, clear, remove: [] as string[], put: [] as RangeHint[] };
  let ranges = 0;
  for (const item of [...remove, ...put]) {
    const added = typeof item === 'string' ? 0 : item.ranges.length;
    const items = request.remove.length + request.put.length;
    if (items === MOST_HINTS_PER_UPDATE || (items > 0 && ranges + added > MOST_RANGES_PER_UPDATE)) {
      yield request;
      request = { source, lease_ms, clear: undefined, remove: [], put: [] };
      ranges = 0;
    }
    if (typeof item === 'string') request.remove.push(item);
    else request.put.push(item);
    ranges += added;
  }
  yield request;
}

/** Gives a running daemon hints, and asks it about tables. A refusal rejects with a `UserError`. */
export class HintClient {
  private readonly control: ControlClient;

  /** `stateDir` is the daemon's `state_dir`. */
  constructor(stateDir: string) {
    this.control = new ControlClient(stateDir);
  }

  /** Takes any number of hints, each with up to 4,096 ranges. */
  async update(update: HintUpdate): Promise<HintReceipt> {
    const startMs = performance.now();
    const requests = [...requestsOf(update)];
    const receipts: HintReceipt[] = [];
    for (const request of requests) {
      // Nothing is confirmed until the last part is in.
      const addedMs = request === requests.at(-1) ? performance.now() - startMs : Number.MAX_SAFE_INTEGER;
      const age_ms = update.age_ms === undefined ? undefined : update.age_ms + addedMs;
      receipts.push(await this.control.call('POST', '/v1/hints', { ...request, age_ms }));
    }
    // If the daemon restarted part-way, the first epoch makes the next update show that hints were lost.
    return { ...receipts[0], refused: receipts.flatMap(({ refused }) => refused) };
  }

  objects(query: ObjectQuery = {}): Promise<ObjectsReport> {
    return this.control.call('POST', '/v1/objects', query);
  }

  pins(): Promise<PinsReport> {
    return this.control.call('GET', '/v1/pins');
  }

  pin(tables: readonly string[]): Promise<PinsReport> {
    return this.control.call('POST', '/v1/pins', { tables });
  }

  unpin(tables: readonly string[]): Promise<PinsReport> {
    return this.control.call('DELETE', '/v1/pins', { tables });
  }

  warm(tables: readonly string[], progress?: (doneBytes: number, totalBytes: number) => void): Promise<TableReport[]> {
    const onUpdate = (update: { done_bytes: number; total_bytes: number }): void =>
      progress?.(update.done_bytes, update.total_bytes);
    return this.control.call('POST', '/v1/warm', { tables }, { onUpdate });
  }
}
