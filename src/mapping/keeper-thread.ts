import { parentPort, workerData } from 'node:worker_threads';
import { codeOf } from '../base/errors.js';
import { reasonOf } from './consistency.js';
import { MappingKeeper } from './keeper.js';

export type KeeperCall = [method: keyof MappingKeeper, ...parameters: unknown[]];
/** Replies come in the order of the calls. */
export type KeeperReply = { result: unknown } | { code: string; message: string };

let keeper: MappingKeeper | undefined;

function answer([method, ...parameters]: KeeperCall): KeeperReply {
  try {
    keeper ??= new MappingKeeper(workerData as string);
    return { result: Reflect.apply(keeper[method], keeper, parameters) };
  } catch (error) {
    return { code: codeOf(error) ?? 'EIO', message: reasonOf(error) };
  }
}

/** Recovery reads the whole checkpoint, so a segment is handed over and not copied. */
function movable(reply: KeeperReply): ArrayBuffer[] {
  const bytes = 'result' in reply ? reply.result : undefined;
  const isWhole = bytes instanceof Uint8Array && bytes.length > 0 && bytes.length === bytes.buffer.byteLength;
  return isWhole ? [bytes.buffer as ArrayBuffer] : [];
}

parentPort?.on('message', (call: KeeperCall) => {
  const reply = answer(call);
  parentPort?.postMessage(reply, movable(reply));
});
