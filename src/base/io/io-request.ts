import { panic } from '../assert.js';

/** The part of a `BlockDevice` that a request is sent to. */
export interface IoTarget {
  read(offsetBytes: number, into: Uint8Array): Promise<void>;
  write(offsetBytes: number, data: Uint8Array): Promise<void>;
  /** Makes durable every write that finished before this call. If it fails, any of them may be lost. */
  flush(): Promise<void>;
  /** The same three without a promise. It ends with `request.complete`. Call it through `IoRequest`. */
  submit?(request: IoRequest): void;
}

/** `error` is undefined if the request succeeded. `tag` is the number that was given to `submit`. */
export type IoCallback<Request extends IoRequest = IoRequest> = (request: Request, error: unknown, tag: number) => void;

export const NO_BYTES: Uint8Array = new Uint8Array(0);

/**
 * A read, write or flush that its owner reuses, so that serving it makes no promise, closure or object. It passes down
 * through layers of devices as a Linux bio does, and its completion visits their callbacks on the way back up.
 */
export class IoRequest {
  operation: 'read' | 'write' | 'flush' = 'read';
  offsetBytes = 0;
  /**
   * A read's buffer must be exactly a view from `ioBuffers.take`. A device that gives up on a hung disk leaves that
   * buffer with the disk and puts another here, so the owner sends, and gives back, the one that it finds afterwards.
   */
  buffer: Uint8Array = NO_BYTES;
  private readonly callbacks: IoCallback[] = [];
  private readonly tags: number[] = [];
  private depth = 0;

  /** Calls `callback` exactly once, perhaps before this returns. Make the callback once, not for each request. */
  submit(device: IoTarget, callback: IoCallback<this>, tag = 0): void {
    this.callbacks[this.depth] = callback as IoCallback;
    this.tags[this.depth++] = tag;
    this.forward(device);
  }

  /** For a layer that need not see the completion. */
  forward(device: IoTarget): void {
    try {
      if (device.submit) device.submit(this);
      else this.forwardToPromises(device);
    } catch (error) {
      // A failure is reported through `complete`, so whatever is thrown is a bug.
      panic(error);
    }
  }

  /** Serves the request with the device's `read`, `write` or `flush`. */
  forwardToPromises(device: IoTarget): void {
    let answer: Promise<void>;
    try {
      if (this.operation === 'read') answer = device.read(this.offsetBytes, this.buffer);
      else answer = this.operation === 'write' ? device.write(this.offsetBytes, this.buffer) : device.flush();
    } catch (error) {
      answer = Promise.reject(error);
    }
    answer.then(this.succeed, this.fail);
  }

  /** Hands the request back to the layer above. A layer's own callback ends by calling this too. */
  complete(error?: unknown): void {
    const depth = --this.depth;
    try {
      this.callbacks[depth](this, error, this.tags[depth]);
    } catch (thrown) {
      panic(thrown);
    }
  }

  readonly succeed = (): void => this.complete();
  readonly fail = (error: unknown): void => this.complete(error);
}
