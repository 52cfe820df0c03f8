import type { Client, Server } from './database.js';
import { Orders } from './orders.js';

/** Clients that run transactions without a pause, from the warm-up to the last round: an idle cache would clean. */
export class Load {
  /** Of every transaction so far, in the order that they ended. */
  readonly latenciesMs: number[] = [];
  private readonly clients: Client[] = [];
  private readonly orders = new Orders();
  private stopped = false;
  private failure?: unknown;

  async start(server: Server, clients: number, rows: number): Promise<void> {
    while (this.clients.length < clients) this.clients.push(await server.connect());
    for (const client of this.clients) {
      this.drive(client, rows).catch((error) => {
        this.failure ??= error;
      });
    }
  }

  expectRunning(): void {
    if (this.failure) throw this.failure;
  }

  stop(): void {
    this.stopped = true;
    for (const client of this.clients.splice(0)) client.close();
  }

  private async drive(client: Client, rows: number): Promise<void> {
    while (!this.stopped) {
      const startMs = performance.now();
      await client.transact(this.orders.transaction(rows));
      this.latenciesMs.push(performance.now() - startMs);
    }
  }
}
