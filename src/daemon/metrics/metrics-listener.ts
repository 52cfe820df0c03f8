import { isDeepStrictEqual } from 'node:util';
import type { Log } from '../../base/log.js';
import type { ListenAddress } from '../../config/listen-address.js';
import { type Page, type PageServer, servePages } from './http-server.js';
import type { Metrics } from './metrics.js';

/** Serves `/metrics` and `/health`. It stays open while a reload reopens the cache. */
export class MetricsListener {
  private server?: PageServer;
  private address?: ListenAddress;

  constructor(
    private readonly metrics: () => Promise<Metrics>,
    private readonly log: Log,
  ) {}

  get url(): string | undefined {
    return this.server?.url;
  }

  /** Stops listening if there is no address. If the new address is refused, it listens at the old one again. */
  async moveTo(address: ListenAddress | undefined): Promise<void> {
    const former = this.address;
    if (isDeepStrictEqual(address, former)) return;
    // The old listener goes first, because the new one may want the same port on more addresses.
    await this.close();
    await this.listen(address).catch(async (error) => {
      await this.listen(former);
      throw error;
    });
  }

  async close(): Promise<void> {
    const { server } = this;
    this.server = this.address = undefined;
    await server?.close();
  }

  private async listen(address: ListenAddress | undefined): Promise<void> {
    if (!address) return;
    const pages = new Map<string, () => Promise<Page>>([
      ['/metrics', async () => (await this.metrics()).metricsPage()],
      ['/health', async () => (await this.metrics()).healthPage()],
    ]);
    this.server = await servePages(address, pages, this.log);
    this.address = address;
    this.log.info({ url: `${this.server.url}/metrics` }, 'serving metrics');
  }
}
