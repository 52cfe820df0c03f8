import type { Kind } from '../../policies/hint.js';
import type { TraceRequest } from '../../trace/request.js';
import { batchesOf, type SpooledTrace } from '../../trace/spool.js';

const MOST_NAMED_PARTS = 200;

/** A table, an index or a log; or, without a name, all the rest of a volume. */
export interface PartIdentity {
  readonly name?: string;
  /** The volume that has most of its requests. */
  readonly volume: number;
  readonly kind: Kind;
  /** As its hints had it. */
  readonly priority: number;
}

export function isTransfer(request: TraceRequest): boolean {
  return request.operation === 'read' || request.operation === 'write';
}

/** Divides a trace's requests among parts: first the rest of each volume, in order, then the busiest named objects. */
export class PartIndex {
  readonly parts: PartIdentity[];
  private readonly byObjectId = new Map<number, number>();

  constructor(trace: SpooledTrace) {
    this.parts = trace.volumes.map((_, volume) => ({ volume, kind: 'unknown', priority: 0 }));
    const byName = new Map<string, number>();
    for (const part of busiestObjects(trace)) byName.set(part.name, this.parts.push(part) - 1);
    for (const [objectId, name] of trace.objects) {
      const part = byName.get(name);
      if (part !== undefined) this.byObjectId.set(objectId, part);
    }
  }

  partOf(request: TraceRequest): number {
    return this.byObjectId.get(request.hint.objectId) ?? request.volume;
  }
}

function busiestObjects(trace: SpooledTrace): Required<PartIdentity>[] {
  if (trace.objects.size === 0) return [];
  const seen = new Map<string, { last: TraceRequest; requests: number; byVolume: Map<number, number> }>();
  for (const batch of batchesOf(trace)) {
    for (const request of batch) {
      const name = trace.objects.get(request.hint.objectId);
      if (name === undefined || !isTransfer(request)) continue;
      const object = seen.get(name) ?? { last: request, requests: 0, byVolume: new Map<number, number>() };
      if (object.requests++ === 0) seen.set(name, object);
      object.last = request;
      object.byVolume.set(request.volume, (object.byVolume.get(request.volume) ?? 0) + 1);
    }
  }
  return [...seen]
    .sort(([, a], [, b]) => b.requests - a.requests)
    .slice(0, MOST_NAMED_PARTS)
    .map(([name, { last, byVolume }]) => {
      const [[volume]] = [...byVolume].sort(([, a], [, b]) => b - a);
      return { name, volume, kind: last.hint.kind, priority: last.hint.priority };
    });
}
