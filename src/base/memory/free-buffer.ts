import { MessageChannel } from 'node:worker_threads';

const { port1: nowhere } = new MessageChannel();
nowhere.close();

/**
 * Frees the whole of a view's memory now, by sending it to a closed port. The collector could take minutes.
 * Nothing else may share that memory, as a small pooled Buffer does.
 */
export function freeBuffer({ buffer }: Uint8Array): void {
  nowhere.postMessage(undefined, [buffer as ArrayBuffer]);
}
