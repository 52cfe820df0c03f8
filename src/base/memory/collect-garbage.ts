import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

/** For the moment before large arrays are made in the place of others: both together might not fit in memory. */
export function collectGarbage(): void {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
}
