import { parentPort, workerData } from 'node:worker_threads';
import { codeOf } from '../base/errors.js';
import { reasonOf } from './consistency.js';
import { SqliteWorker } from './sqlite-worker.js';

export type WorkerCall = [method: keyof SqliteWorker, ...parameters: unknown[]];
/** Replies come in the order of the calls. An error without a code is a fault in the program. */
export type WorkerReply = { result: unknown } | { code: string | undefined; message: string };

let worker: SqliteWorker | undefined;

function answer([method, ...parameters]: WorkerCall): WorkerReply {
  try {
    worker ??= new SqliteWorker(workerData as string);
    return { result: Reflect.apply(worker[method], worker, parameters) };
  } catch (error) {
    return { code: codeOf(error), message: reasonOf(error) };
  }
}

/** Recovery reads the whole checkpoint, so a segment is handed over and not copied. */
function transferListOf(reply: WorkerReply): ArrayBuffer[] {
  const bytes = 'result' in reply ? reply.result : undefined;
  const isWhole = bytes instanceof Uint8Array && bytes.length > 0 && bytes.length === bytes.buffer.byteLength;
  return isWhole ? [bytes.buffer as ArrayBuffer] : [];
}

parentPort?.on('message', (call: WorkerCall) => {
  const reply = answer(call);
  parentPort?.postMessage(reply, transferListOf(reply));
});
