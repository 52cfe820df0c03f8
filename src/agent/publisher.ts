import { isDeepStrictEqual } from 'node:util';
import type { HintClient } from '../hints/client.js';
import type { RangeHint } from '../hints/protocol.js';

function withoutPages({ pages: _, ranges, ...hint }: RangeHint): RangeHint {
  return { ...hint, ranges: ranges.map(({ offset_bytes, length_bytes }) => ({ offset_bytes, length_bytes })) };
}

/** Keeps the daemon's hints equal to the agent's, by sending what changed, or all of them if the daemon lost them. */
export class HintPublisher {
  /** False for a daemon from before hints carried pages. It gets them without. */
  takesPages = true;
  private readonly hintsByPath = new Map<string, readonly RangeHint[]>();
  /** By id; undefined is a removal. */
  private readonly changes = new Map<string, RangeHint | undefined>();
  private readonly refused = new Map<string, RangeHint>();
  /** Undefined while it is not known what the daemon has. */
  private epoch: string | undefined;

  constructor(
    private readonly client: Pick<HintClient, 'update'>,
    private readonly source: string,
    private readonly leaseMs: number,
  ) {}

  get hasChanges(): boolean {
    return this.changes.size > 0;
  }

  /** How many hints did not fit in the daemon's table. */
  get refusedHints(): number {
    return this.refused.size;
  }

  /** A file's hints have the same ids, in the same order, each time. */
  set(path: string, hints: readonly RangeHint[]): void {
    const old = this.hintsByPath.get(path) ?? [];
    for (const { id } of old.slice(hints.length)) this.change(id, undefined);
    for (const [index, hint] of hints.entries()) if (!isDeepStrictEqual(hint, old[index])) this.change(hint.id, hint);
    if (hints.length > 0) this.hintsByPath.set(path, hints);
    else this.hintsByPath.delete(path);
  }

  retryRefused(): void {
    for (const [id, hint] of this.refused) this.change(id, hint);
  }

  /** Also renews the lease. The hints were true `ageMs` ago. Returns whether everything had to be sent. */
  async publish(ageMs = 0): Promise<boolean> {
    const trueAtMs = performance.now() - ageMs;
    const changes = [...this.changes];
    const known = this.epoch;
    this.changes.clear();
    this.epoch = undefined;
    if (known !== undefined) {
      const remove = changes.filter(([, hint]) => !hint).map(([id]) => id);
      const put = changes.flatMap(([, hint]) => hint ?? []);
      if ((await this.send(put, { remove }, trueAtMs)) === known) {
        this.epoch = known;
        return false;
      }
    }
    this.refused.clear();
    this.takesPages = (await this.client.update({ source: this.source, lease_ms: this.leaseMs })).takes_pages === true;
    this.epoch = await this.send([...this.hintsByPath.values()].flat(), { clear: true }, trueAtMs);
    return true;
  }

  private change(id: string, hint: RangeHint | undefined): void {
    this.changes.set(id, hint);
    this.refused.delete(id);
  }

  private async send(
    put: RangeHint[],
    removals: { remove: string[] } | { clear: true },
    trueAtMs: number,
  ): Promise<string> {
    const { epoch, refused } = await this.client.update({
      source: this.source,
      lease_ms: this.leaseMs,
      ...(this.takesPages ? { put, age_ms: performance.now() - trueAtMs } : { put: put.map(withoutPages) }),
      ...removals,
    });
    const refusedIds = new Set(refused);
    for (const hint of put) if (refusedIds.has(hint.id)) this.refused.set(hint.id, hint);
    return epoch;
  }
}
