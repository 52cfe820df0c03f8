import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { type AddressInfo, BlockList, createServer, type Server, type Socket } from 'node:net';
import { setStallTolerantTimeout } from '../../../base/async/timeout.js';
import { codeOf, messageOf, UserError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import { formatDuration } from '../../../base/units.js';
import { listenOnUnixSocket, sizeSendBuffer } from '../../unix-socket.js';
import { Command, ProtocolError } from '../protocol.js';
import { Wire } from '../wire.js';
import { Budget } from './budget.js';
import { Connection } from './connection.js';
import { Handshake } from './handshake.js';
import type { Request } from './request.js';
import { loadTls, type StartTls, type TlsFiles } from './tls.js';
import { DEFAULT_LIMITS, type NbdExport, type NbdLimits } from './types.js';

const KEEP_ALIVE_MS = 60_000;
const WARN_EVERY_MS = 1000;

export interface NbdServerOptions {
  /** Read anew for each client. */
  readonly exports: readonly NbdExport[];
  readonly log: Log;
  readonly limits?: Partial<NbdLimits>;
  /** Called after the server has itself ended a connection that was serving requests. */
  readonly onDropped?: () => void;
}

export interface TcpOptions {
  readonly host: string;
  readonly port: number;
  readonly tls?: TlsFiles;
}

function isLoopback(address: string, family: number): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(address, family === 6 ? 'ipv6' : 'ipv4');
}

/** Serves block devices over NBD. It never closes or flushes them on its own. */
export class NbdServer {
  private readonly limits: NbdLimits;
  private readonly budget: Budget;
  private readonly stopListening: (() => void)[] = [];
  /** Each client's socket, and the promise of its end. */
  private readonly sessions = new Map<Socket, Promise<void>>();
  private readonly connections = new Map<Socket, Connection>();
  private readonly warnings = new Map<string, { atMs: number; skipped: number }>();
  private readonly stallTimer: NodeJS.Timeout;

  constructor(private readonly options: NbdServerOptions) {
    this.limits = { ...DEFAULT_LIMITS, ...options.limits };
    this.budget = new Budget(this.limits);
    // After the input that is waiting, or a pause of the daemon would look like a stall of its clients.
    this.stallTimer = setInterval(() => setImmediate(() => this.dropStalled()), this.limits.stallMs).unref();
  }

  async listenUnix(path: string): Promise<void> {
    const listener = this.createListener();
    listener.prependListener('connection', (socket) => sizeSendBuffer(socket, this.limits.sendBufferBytes));
    this.stopListening.push(await listenOnUnixSocket(listener, path), () => listener.close());
  }

  /** Returns the port. Without TLS anyone who connects gets the disks, so only loopback is allowed. */
  async listenTcp({ host, port, tls }: TcpOptions): Promise<number> {
    const listener = this.createListener(tls && loadTls(tls));
    const cannotListen = (error: unknown): never => {
      throw new UserError(`Cannot listen on ${host} port ${port}: ${messageOf(error)}`, 'Change `listen` in [nbd].');
    };
    const { address, family } = await lookup(host).catch(cannotListen);
    if (!tls && !isLoopback(address, family)) {
      throw new UserError(
        `Serving NBD on ${host} without TLS would let anyone who can reach it read and write the volumes.`,
        'Listen on 127.0.0.1, or add [nbd.tls] with `certificate`, `key` and `ca`.',
      );
    }
    await once(listener.listen(port, address), 'listening').catch(cannotListen);
    this.stopListening.push(() => listener.close());
    return (listener.address() as AddressInfo).port;
  }

  /**
   * Takes no more requests, and waits up to `closeMs` for those in flight to reply. Unread requests get no ESHUTDOWN:
   * the kernel would pass that on as an I/O error, whereas it resends an unanswered request to the next daemon.
   */
  async close(): Promise<void> {
    clearInterval(this.stallTimer);
    for (const stop of this.stopListening.splice(0)) stop();
    for (const socket of this.sessions.keys()) {
      const connection = this.connections.get(socket);
      if (connection) connection.stop();
      else socket.destroy();
    }
    await new Promise<void>((resolve) => {
      const cancelTimeout = setStallTolerantTimeout(this.limits.closeMs, resolve);
      Promise.allSettled(this.sessions.values()).then(cancelTimeout).then(resolve);
    });
    if (this.sessions.size > 0) this.warn({ clients: this.sessions.size }, 'closed NBD clients with requests pending');
    for (const socket of this.sessions.keys()) socket.destroy();
  }

  hasClients(exportName: string): boolean {
    return [...this.connections.values()].some(({ target }) => target.name === exportName);
  }

  private createListener(startTls?: StartTls): Server {
    let clients = 0;
    const tcp = { noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    const listener = createServer({ ...tcp, allowHalfOpen: true, pauseOnConnect: true }, (socket) => {
      const client = socket.remoteAddress ?? 'local';
      if (clients >= this.limits.connections) {
        this.warn({ client, limit: this.limits.connections }, 'refused an NBD client: too many connections');
        socket.destroy();
        return;
      }
      clients++;
      const wire = startTls ? new Wire(socket.resume()) : Wire.withFixedBuffer(socket);
      const session = this.serve(wire, client, startTls).finally(() => {
        clients--;
        this.sessions.delete(wire.socket);
        this.connections.delete(wire.socket);
        wire.socket.destroy();
      });
      this.sessions.set(wire.socket, session);
    });
    return listener.once('listening', () => {
      listener.on('error', (error) => this.warn({ reason: error.message }, 'could not accept an NBD client'));
    });
  }

  private async serve(wire: Wire, client: string, startTls?: StartTls): Promise<void> {
    const { handshakeMs, optionBytes } = this.limits;
    const handshake = new Handshake(wire, this.options.exports, optionBytes, startTls);
    const giveUp = (): unknown =>
      wire.socket.destroy(new ProtocolError(`it chose no export within ${formatDuration(handshakeMs)}`));
    const cancelTimeout = setStallTolerantTimeout(handshakeMs, giveUp);
    const target = await handshake.run().catch((error) => {
      // A client that just hangs up, as a health check does, is not worth a line.
      if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'EPIPE') {
        this.warn({ client, reason: messageOf(error) }, 'refused an NBD client');
      }
    });
    cancelTimeout();
    if (!target) return;
    const dropReason = await new Promise<string | undefined>((closed) => {
      const requestFailed = (request: Request, failure: unknown): void => this.logFailure(target, request, failure);
      const connection = new Connection(handshake.wire, target, this.budget, { requestFailed, closed });
      this.connections.set(wire.socket, connection);
      connection.retry();
    });
    if (dropReason === undefined) return;
    this.warn({ client, volume: target.name, reason: dropReason }, 'dropped an NBD client');
    this.options.onDropped?.();
  }

  private dropStalled(): void {
    for (const connection of this.connections.values()) {
      if (connection.isStalled() && this.budget.keepsOthersWaiting(connection)) {
        connection.drop('it stalled while holding buffers that others needed');
      }
    }
  }

  private logFailure({ name }: NbdExport, request: Request, failure: unknown): void {
    const command = Object.entries(Command).find(([, value]) => value === request.command)?.[0];
    const range = { offset_bytes: request.offsetBytes, length_bytes: request.lengthBytes };
    // Without an errno it is a bug, and its stack is worth having.
    const cause = codeOf(failure) === undefined ? { err: failure } : { reason: messageOf(failure) };
    this.warn({ volume: name, command, ...range, ...cause }, 'an NBD request failed');
  }

  /** A failing disk or a confused client would otherwise flood the log. */
  private warn(fields: object, message: string): void {
    const last = this.warnings.get(message);
    const atMs = performance.now();
    if (last && atMs - last.atMs < WARN_EVERY_MS) {
      last.skipped++;
      return;
    }
    this.warnings.set(message, { atMs, skipped: 0 });
    this.options.log.warn(last?.skipped ? { ...fields, skipped_lines: last.skipped } : fields, message);
  }
}
