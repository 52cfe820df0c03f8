import { parentPort, workerData } from 'node:worker_threads';
import { codeOf, messageOf } from '../base/errors.js';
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
    return { code: codeOf(error) ?? 'EIO', message: messageOf(error) };
  }
}

parentPort?.on('message', (call: KeeperCall) => parentPort?.postMessage(answer(call)));
