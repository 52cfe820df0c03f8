import type { Registry } from 'prom-client';
import type { DisabledComponents } from '../../cache/core/disabled-components.js';
import type { Engine } from '../../cache/engine.js';
import type { EngineStatus } from '../../cache/status.js';
import { engineMetrics, type NameOf } from './engine-metrics.js';
import type { Page } from './http-server.js';
import { PROCESS_METRICS } from './process-metrics.js';
import { requestCounters, requestHistogram } from './request-metrics.js';
import { RequestRecorder, type RequestSeries } from './request-recorder.js';
import type { ScrapedMetric } from './scraped.js';

/** What does not change while the daemon runs. */
export interface BuildInfo {
  readonly version: string;
  readonly policy: string;
}

/** An engine's figures, for Prometheus and for `top`. Requests are not timed until one of them asks. */
export class Metrics {
  private readonly metrics: ScrapedMetric[] = [];
  private registry?: Registry;
  private recorder?: RequestRecorder;
  // Taken once for each scrape, so that its figures agree with each other.
  private status: EngineStatus;
  private series: readonly RequestSeries[] = [];

  constructor(
    private readonly engine: Pick<Engine, 'status' | 'onRequest'>,
    info: BuildInfo,
    nameOf: NameOf,
    private readonly disabled: DisabledComponents,
  ) {
    this.status = engine.status();
    this.add({
      name: 'info',
      help: 'Always 1; the labels describe the daemon.',
      labelNames: ['version', 'policy', 'mode'],
      read: () => [[{ ...info, mode: this.status.settings.mode }, 1]],
    });
    this.add(...engineMetrics(() => this.status, nameOf), ...PROCESS_METRICS);
    const volumeNames = this.status.volumes.map(({ name }) => name);
    this.add(...requestCounters(volumeNames, () => this.series));
  }

  add(...metrics: readonly ScrapedMetric[]): void {
    this.metrics.push(...metrics);
    this.registry = undefined;
  }

  /** Counted from the first call. */
  requests(): RequestSeries[] {
    if (!this.recorder) {
      this.recorder = new RequestRecorder(this.status.volumes);
      this.engine.onRequest(this.recorder.record);
    }
    return this.recorder.series();
  }

  async metricsPage(): Promise<Page> {
    // prom-client is loaded at the first scrape, since requests wait for the daemon's start.
    const { createRegistry } = await import('./exposition.js');
    this.registry ??= createRegistry(
      this.metrics,
      requestHistogram(() => this.series),
      this.disabled,
    );
    this.status = this.engine.status();
    this.series = this.requests();
    return { status: 200, contentType: this.registry.contentType, body: await this.registry.metrics() };
  }

  healthPage(): Page {
    const { alarms } = this.engine.status();
    // A daemon with a slow device, or without one of its optional parts, does all that it should.
    const healthy = alarms.every(
      ({ kind }) => kind.endsWith('_slow') || ['component_disabled', 'pages_unchecked'].includes(kind),
    );
    const body = `${JSON.stringify({ healthy, alarms })}\n`;
    return { status: healthy ? 200 : 503, contentType: 'application/json', body };
  }
}
