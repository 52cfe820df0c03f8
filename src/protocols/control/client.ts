import { once } from 'node:events';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { codeOf, UserError } from '../../base/errors.js';
import { controlAddress, type SocketAddress } from './socket-address.js';
import { BYTES_TYPE, type Method } from './wire.js';

export class DaemonNotRunning extends UserError {
  constructor(stateDir: string) {
    super(`No daemon is running on ${stateDir}.`, 'Start it with `thermocline serve`.');
  }
}

export interface CallOptions<Update> {
  /** Receives what the daemon streams ahead of the result. The daemon is held back until it returns. */
  readonly onUpdate?: (update: Update) => unknown;
  /** Hangs up; the call then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

async function* linesOf(response: IncomingMessage): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of response.setEncoding('utf8')) {
    const lines = (chunk as string).split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    yield* lines;
  }
}

/** Talks to the daemon that owns a state folder. Each call is its own connection. */
export class ControlClient {
  constructor(private readonly stateDir: string) {}

  /** Rejects with `DaemonNotRunning` if nobody listens, and with the daemon's own `UserError` if it refuses. */
  async call<Result, Update = never>(
    method: Method,
    path: `/v1/${string}`,
    body?: unknown,
    { onUpdate, signal }: CallOptions<Update> = {},
  ): Promise<Result> {
    try {
      const response = await this.send(method, path, body, signal);
      if (response.headers['content-type'] === BYTES_TYPE) return Buffer.concat(await response.toArray()) as Result;
      for await (const line of linesOf(response)) {
        const reply = JSON.parse(line);
        if ('result' in reply) return reply.result;
        if ('error' in reply) throw new UserError(reply.error.problem, reply.error.remedy);
        await onUpdate?.(reply.update);
      }
    } catch (error) {
      signal?.throwIfAborted();
      if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'EPIPE') throw error;
    }
    throw new UserError('The daemon stopped before it answered.', 'See its log, then run the command again.');
  }

  private async send(method: Method, path: string, body: unknown, signal?: AbortSignal): Promise<IncomingMessage> {
    let address: SocketAddress | undefined;
    try {
      address = controlAddress(this.stateDir);
      const content = Buffer.from(body === undefined ? '' : JSON.stringify(body));
      const headers = { 'content-type': 'application/json', 'content-length': content.length };
      const request = httpRequest({ socketPath: address.path, method, path, headers, signal, agent: false });
      // Once the reply has begun, its stream reports a broken connection.
      const [response] = await once(request.on('error', () => {}).end(content), 'response');
      return response;
    } catch (error) {
      if (['ENOENT', 'ENOTDIR', 'ECONNREFUSED'].includes(codeOf(error) ?? ''))
        throw new DaemonNotRunning(this.stateDir);
      if (codeOf(error) !== 'EACCES') throw error;
      throw new UserError(
        `You may not open ${this.stateDir}.`,
        'Run this as root, or as the user who runs the daemon.',
      );
    } finally {
      address?.release();
    }
  }
}
