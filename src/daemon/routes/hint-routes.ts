import type { HintTable } from '../../hints/hint-table.js';
import { reportObjects } from '../../hints/objects-report.js';
import type { Pins } from '../../hints/pins.js';
import { objectQuery, tableList } from '../../hints/requests.js';
import type { Tables } from '../../hints/tables.js';
import type { ControlServer } from '../../protocols/control/server.js';

export function addHintRoutes(control: ControlServer, hints: HintTable, tables: Tables, pins: Pins): void {
  control.route('POST', '/v1/objects', ({ body, signal }) => reportObjects(hints, tables, body(objectQuery), signal));
  control.route('GET', '/v1/pins', ({ signal }) => pins.report(signal));
  control.route('POST', '/v1/pins', async ({ body, signal }) => {
    await pins.add(body(tableList).tables);
    return pins.report(signal);
  });
  control.route('DELETE', '/v1/pins', async ({ body, signal }) => {
    await pins.remove(body(tableList).tables);
    return pins.report(signal);
  });
  control.route('POST', '/v1/warm', ({ body, send, signal }) =>
    tables.warm(body(tableList).tables, (done_bytes, total_bytes) => send({ done_bytes, total_bytes }), signal),
  );
}
