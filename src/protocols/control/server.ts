import { once } from 'node:events';
import { chmodSync, rmSync } from 'node:fs';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { setImmediate } from 'node:timers/promises';
import { z } from 'zod';
import { messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { formatSize, MIB } from '../../base/units.js';
import { controlAddress, type SocketAddress } from './socket-address.js';
import { BYTES_TYPE, type Method } from './wire.js';

const LARGEST_BODY_BYTES = 64 * MIB;
const LARGEST_BACKLOG_BYTES = 16 * MIB;
const MOST_CONNECTIONS = 128;

export interface ControlRequest {
  /** The JSON body, checked against a schema. */
  body<T>(schema: z.ZodType<T>): T;
  /** Streams an update ahead of the result. Returns false, sending nothing, if the client is gone or far behind. */
  send(update: unknown): boolean;
  /** Aborts when the client goes away or the daemon stops. */
  readonly signal: AbortSignal;
}

/** Returns the result, or a promise of it: JSON, or bytes if it sends no update. A `UserError` reaches the client as one. */
export type ControlHandler = (request: ControlRequest) => unknown;

async function readJson(request: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let lengthBytes = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    lengthBytes += chunk.length;
    if (lengthBytes > LARGEST_BODY_BYTES) {
      throw new UserError(`The request is over ${formatSize(LARGEST_BODY_BYTES)}.`, 'Send it in smaller parts.');
    }
    chunks.push(chunk);
  }
  try {
    return lengthBytes === 0 ? {} : JSON.parse(Buffer.concat(chunks).toString());
  } catch (error) {
    throw new UserError(`The request is not JSON: ${messageOf(error)}`, 'Send one JSON object.');
  }
}

function checked<T>(schema: z.ZodType<T>, body: unknown): T {
  const result = schema.safeParse(body);
  if (result.success) return result.data;
  throw new UserError('The request is not valid.', z.prettifyError(new z.ZodError(result.error.issues.slice(0, 3))));
}

/**
 * HTTP on a Unix socket that only its owner can open. A reply is lines of JSON: any number of `{"update": …}`,
 * then one `{"result": …}` or `{"error": {"problem", "remedy"}}`.
 */
export class ControlServer {
  private readonly handlers = new Map<string, ControlHandler>();
  private readonly server = createServer((request, response) => void this.answer(request, response));
  private address?: SocketAddress;
  private pause?: { readonly over: Promise<unknown>; readonly except: string };

  constructor(private readonly log: Log) {
    this.server.maxConnections = MOST_CONNECTIONS;
  }

  route(method: Method, path: `/v1/${string}`, handler: ControlHandler): void {
    this.handlers.set(`${method} ${path}`, handler);
  }

  /** Holds requests back while `work` replaces their handlers. One route, such as "GET /v1/status", goes on. */
  async pauseFor(work: Promise<void>, except: string): Promise<void> {
    this.pause = { over: work.catch(() => {}), except };
    await work.finally(() => (this.pause = undefined));
  }

  /** Forgets the other handlers, and so whatever they hold on to. */
  keepOnly(...routes: string[]): void {
    for (const route of this.handlers.keys()) if (!routes.includes(route)) this.handlers.delete(route);
  }

  /** The caller holds the state folder's lock, so a socket found there is a dead daemon's. It may be called again. */
  async listen(stateDir: string): Promise<void> {
    const address = controlAddress(stateDir);
    if (this.server.listening) this.server.close().removeAllListeners('error');
    this.address?.release();
    this.address = address;
    rmSync(this.address.path, { force: true });
    const umask = process.umask(0o177);
    try {
      this.server.listen(this.address.path);
    } finally {
      process.umask(umask);
    }
    await once(this.server, 'listening');
    // Running out of descriptors while accepting must not end the daemon.
    this.server.on('error', (error) => this.log.warn({ err: error }, 'the control socket failed to accept'));
    chmodSync(this.address.path, 0o600);
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
    this.address?.release();
    this.address = undefined;
  }

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const route = `${request.method} ${request.url}`;
    const gone = new AbortController();
    response.on('close', () => gone.abort()).setHeader('content-type', 'application/x-ndjson');
    const send = (update: unknown): boolean => {
      if (gone.signal.aborted || response.writableEnded || response.writableLength > LARGEST_BACKLOG_BYTES)
        return false;
      response.write(`${JSON.stringify({ update })}\n`);
      return true;
    };
    try {
      const body = await readJson(request);
      while (this.pause && this.pause.except !== route) await this.pause.over.then(() => setImmediate());
      const handler = this.handlers.get(route);
      if (!handler) {
        throw new UserError(
          `The daemon does not answer ${route}.`,
          'If it is older than this command, restart it. If it is not serving, run `thermocline serve`.',
        );
      }
      const result = await handler({ body: (schema) => checked(schema, body), send, signal: gone.signal });
      if (result instanceof Uint8Array) response.setHeader('content-type', BYTES_TYPE).end(result);
      else response.end(`${JSON.stringify({ result: result ?? null })}\n`);
    } catch (error) {
      const foreseen = error instanceof UserError;
      if (!foreseen && !gone.signal.aborted) this.log.error({ route, err: error }, 'a control request failed');
      const { problem, remedy } = foreseen ? error : { problem: messageOf(error), remedy: "See the daemon's log." };
      if (!response.headersSent) response.statusCode = this.handlers.has(route) ? (foreseen ? 400 : 500) : 404;
      response.end(`${JSON.stringify({ error: { problem, remedy } })}\n`);
    }
  }
}
