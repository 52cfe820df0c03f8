import { ZstdCodec, zstdCodec } from '../../src/base/compression/zstd-codec.js';
import { native } from '../../src/base/system/native.js';

/** Like `needs`, for the addon and the system's zstd. */
export function needsCodec(context) {
  const { problem } = zstdCodec();
  if (problem && process.env.CI) throw new Error(problem);
  if (problem) context.skip(problem);
}

/** The real codec without its threads, for a virtual clock, and on a host that is never busy. */
export function inlineCodec() {
  const handle = native.openCodec(1, new Int32Array(2048), () => {});
  const run = async (kind, from, into) => native.runCodec(handle, kind, from, into);
  const start = (kind, from, into, done) => void run(kind, from, into).then(done);
  return new ZstdCodec({ threads: 1, backlogBytes: [0, 0, 0], run, start }, { isShort: () => false });
}
