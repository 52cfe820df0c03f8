import { setTimeout as sleep } from 'node:timers/promises';
import { setStallTolerantTimeout } from '../../base/async/timeout.js';
import { IoError, messageOf } from '../../base/errors.js';
import { Command } from '../../protocols/nbd/protocol.js';
import type { Wire } from '../../protocols/nbd/wire.js';
import { NbdClient } from './client.js';
import { type ExportInfo, negotiate } from './negotiate.js';
import { type Extent, overlaps } from './unflushed-writes.js';
import type { NbdAddress } from './uri.js';

const RETRY_EVERY_MS = 100;

export interface ConnectionTimeouts {
  /** How long the server may take over one request. */
  readonly timeoutMs: number;
  /** How long a request waits for a connection. */
  readonly connectMs: number;
}

export interface ConnectionEvents {
  ended(reason: string): void;
  /** Rejects if a new connection must not be used. Nothing else is sent on it before. */
  revalidate(client: NbdClient): Promise<void>;
}

/** The connection to one export, made again when it is next needed. */
export class Reconnector {
  /** Changes that went unanswered on connections that the server still holds open. */
  private abandoned: { client: NbdClient; changes: Extent[] }[] = [];
  private client: NbdClient;
  private connecting?: Promise<NbdClient>;
  private closed = false;

  constructor(
    private readonly address: NbdAddress,
    private readonly times: ConnectionTimeouts,
    private readonly events: ConnectionEvents,
    first: { wire: Wire; info: ExportInfo },
  ) {
    this.client = this.createClient(first.wire, first.info);
  }

  /** What the server said of the export on the latest connection that passed revalidation. */
  get info(): ExportInfo {
    return this.client.info;
  }

  async connected(): Promise<NbdClient> {
    if (this.closed) throw new IoError('EIO', 'it is closed');
    if (!this.client.hasEnded) return this.client;
    this.connecting ??= this.reconnect().finally(() => (this.connecting = undefined));
    return this.connecting;
  }

  /** Whether the server could still carry out an unanswered change there, on an old connection. */
  overlapsAbandonedWrite(range: Extent): boolean {
    return this.abandoned.some(({ client, changes }) => !client.isClosed && changes.some((c) => overlaps(c, range)));
  }

  /** Gives the server the time of a reconnect to finish with its old connections. */
  waitForAbandonedWrites(range: Extent): Promise<void> {
    return this.retrying(async () => {
      if (!this.overlapsAbandonedWrite(range)) return;
      throw new IoError('EIO', 'an unanswered write to the same place could still overtake this one');
    });
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.connecting?.catch(() => {});
    for (const { client } of [{ client: this.client }, ...this.abandoned]) client.close();
  }

  private async reconnect(): Promise<NbdClient> {
    const outcome = await this.retrying(async () => {
      const { wire, info } = await negotiate(this.address, this.times.connectMs);
      const client = this.createClient(wire, info);
      const refusal = await this.events.revalidate(client).then(
        () => undefined,
        (error: Error) => error,
      );
      if (client.hasEnded) throw refusal ?? new IoError('ECONNRESET', 'the server went away again');
      if (refusal) client.close();
      return refusal ?? client;
    }).catch((error) => new IoError('EIO', `cannot reconnect: ${messageOf(error)}`));
    if (outcome instanceof Error) throw outcome;
    this.client = outcome;
    return outcome;
  }

  private async retrying<T>(attempt: () => Promise<T>): Promise<T> {
    let isLate = false;
    const cancel = setStallTolerantTimeout(this.times.connectMs, () => (isLate = true));
    try {
      for (; ; await sleep(RETRY_EVERY_MS)) {
        try {
          return await attempt();
        } catch (error) {
          if (this.closed || isLate) throw error;
        }
      }
    } finally {
      cancel();
    }
  }

  private createClient(wire: Wire, info: ExportInfo): NbdClient {
    const client: NbdClient = new NbdClient(wire, info, this.times.timeoutMs, (reason, unanswered) => {
      const changes = unanswered.filter(({ command }) => command !== Command.READ);
      this.abandoned = [...this.abandoned, { client, changes }].filter((old) => !old.client.isClosed);
      if (client === this.client && !this.closed) this.events.ended(reason);
    });
    return client;
  }
}
