import type { RequestSeries } from '../../daemon/metrics/request-recorder.js';
import { type StatusReport, withNewerFields } from '../../daemon/status/status-report.js';
import type { ObjectQuery, ObjectReport, ObjectsReport } from '../../hints/protocol.js';
import type { ControlClient } from '../../protocols/control/client.js';

const BUSIEST_OBJECTS: ObjectQuery = { sort: 'requests', limit: 500 };

/** A daemon's counters at one moment. */
export interface Sample {
  readonly status: StatusReport;
  readonly requests: readonly RequestSeries[];
  readonly objects: readonly ObjectReport[];
}

export async function takeSample(client: ControlClient, signal?: AbortSignal): Promise<Sample> {
  const [status, requests, { objects }] = await Promise.all([
    client.call<StatusReport>('GET', '/v1/status', undefined, { signal }).then(withNewerFields),
    client.call<RequestSeries[]>('GET', '/v1/requests', undefined, { signal }),
    client.call<ObjectsReport>('POST', '/v1/objects', BUSIEST_OBJECTS, { signal }),
  ]);
  return { status, requests, objects };
}

/** Counters start again with the daemon, which in a container gets the same pid each time. */
export function sameRun(before: Sample, after: Sample): boolean {
  return before.status.pid === after.status.pid && before.status.uptime_ms <= after.status.uptime_ms;
}
