import type { EngineContext } from '../core/context.js';
import type { Request, RequestEvent } from '../volume/request.js';

export type RequestListener = (event: RequestEvent) => void;

/** Tells metrics and recordings of each finished request. One that throws is removed, and the request is not failed. */
export class RequestListeners {
  private listeners: readonly RequestListener[] = [];

  constructor(private readonly context: EngineContext) {}

  /** Returns a function that removes it. */
  add(listener: RequestListener): () => void {
    this.listeners = [...this.listeners, listener];
    return () => this.remove(listener);
  }

  notify(request: Request): void {
    if (this.listeners.length === 0) return;
    request.completedMs = this.context.clock.nowMs();
    for (const listener of this.listeners) {
      try {
        listener(request);
      } catch (error) {
        this.remove(listener);
        this.context.disabled.add('A collector of request statistics', error);
      }
    }
  }

  private remove(listener: RequestListener): void {
    this.listeners = this.listeners.filter((other) => other !== listener);
  }
}
