import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { codeOf, messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { ListenAddress } from '../../config/listen-address.js';

const MOST_CONNECTIONS = 64;
const IDLE_LIMIT_MS = 10_000;
const TEXT = 'text/plain; charset=utf-8';

export interface Page {
  readonly status: number;
  readonly contentType: string;
  readonly body: string;
}

export type Pages = ReadonlyMap<string, () => Page | Promise<Page>>;

export interface PageServer {
  readonly url: string;
  close(): Promise<void>;
}

async function answer({ method, url = '' }: IncomingMessage, pages: Pages, log: Log): Promise<Page> {
  const page = pages.get(url.split('?')[0]);
  if (!page) return { status: 404, contentType: TEXT, body: `Try ${[...pages.keys()].join(' or ')}.\n` };
  if (method !== 'GET' && method !== 'HEAD') return { status: 405, contentType: TEXT, body: 'Use GET.\n' };
  try {
    return await page();
  } catch (error) {
    log.error({ url, err: error }, 'a metrics request failed');
    return { status: 500, contentType: TEXT, body: "See the daemon's log.\n" };
  }
}

/** Serves read-only pages over HTTP. */
export async function servePages({ host, port }: ListenAddress, pages: Pages, log: Log): Promise<PageServer> {
  const server = createServer(async (request, response) => {
    const { status, contentType, body } = await answer(request, pages, log);
    response.writeHead(status, { 'content-type': contentType, allow: 'GET, HEAD' }).end(body);
  });
  server.maxConnections = MOST_CONNECTIONS;
  server.timeout = IDLE_LIMIT_MS;
  const shownHost = host.includes(':') ? `[${host}]` : host;
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    const reason = codeOf(error) === 'EADDRINUSE' ? 'another program listens there' : messageOf(error);
    throw new UserError(
      `Metrics cannot be served on ${shownHost}:${port}: ${reason}.`,
      'Set metrics.listen to a free port on an address of this machine, or remove the [metrics] section.',
    );
  }
  // Running out of descriptors while accepting must not end the daemon.
  server.on('error', (error) => log.warn({ err: error }, 'the metrics listener failed to accept'));
  return {
    url: `http://${shownHost}:${(server.address() as AddressInfo).port}`,
    async close(): Promise<void> {
      const closed = once(server.close(), 'close');
      server.closeAllConnections();
      await closed;
    },
  };
}
