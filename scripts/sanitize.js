// The work that scripts/sanitize gives the addon. The arguments are devices to overwrite.
import assert from 'node:assert/strict';
import { randomBytes, randomInt } from 'node:crypto';
import { once } from 'node:events';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';
import { crc32 } from 'node:zlib';

const built = (path) => import(new URL(`../dist/${path}.js`, import.meta.url));
const { native, nativeProblem } = await built('base/system/native');
const { COMPRESS, COMPRESS_IN_BACKGROUND, DECOMPRESS, NativeZstd } = await built('base/compression/native-zstd');
const { openDevice } = await built('devices/local/open-device');
assert.ok(native, nativeProblem);

const BLOCK_BYTES = 4096;
/** More than a queue or the codec has room for. */
const [CLIENTS, JOBS] = [400, 1500];
const inParallel = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

async function useDevice(path, role) {
  const device = await openDevice(path, { role });
  assert.equal(device.info.io, 'aio');
  await inParallel(CLIENTS, async (client) => {
    const [offsetBytes, found] = [client * BLOCK_BYTES, Buffer.alloc(BLOCK_BYTES)];
    for (let round = 0; round < 5; round++) {
      const isZero = randomInt(20) === 0;
      const data = isZero ? Buffer.alloc(BLOCK_BYTES) : randomBytes(BLOCK_BYTES);
      if (randomInt(50) === 0) await device.trim(offsetBytes, BLOCK_BYTES);
      const write = randomInt(50) === 0 ? 'writeAndFlush' : 'write';
      await (isZero ? device.writeZeroes(offsetBytes, BLOCK_BYTES) : device[write](offsetBytes, data));
      if (randomInt(50) === 0) await device.flush();
      await device.read(offsetBytes, found);
      assert.deepEqual(found, data);
    }
  });
  // Reads that come one at a time keep the event loop and the queue's thread watching.
  for (let read = 0; read < 500; read++) await device.read(0, Buffer.alloc(BLOCK_BYTES));
  native.stayAwake(1);
  await device.close();
}

function useCodec(zstd) {
  return inParallel(JOBS, async (job) => {
    const plain = Buffer.alloc(BLOCK_BYTES, randomBytes(1 + randomInt(900)));
    const [room, restored] = [Buffer.alloc(BLOCK_BYTES), Buffer.alloc(BLOCK_BYTES)];
    const packed = room.subarray(0, await zstd.run(job % 2 ? COMPRESS : COMPRESS_IN_BACKGROUND, plain, room));
    assert.equal(await zstd.run(DECOMPRESS, packed, restored), BLOCK_BYTES);
    assert.deepEqual(restored, plain);
    packed[randomInt(packed.length)] ^= 1 + randomInt(255);
    await zstd.run(DECOMPRESS, packed, new Uint8Array(new ArrayBuffer(randomInt(BLOCK_BYTES))));
  });
}

/** Each input is a heap block of its own, so that a read past its end shows. */
function useChecksum() {
  for (let length = 0; length < 600; length++) {
    const bytes = new Uint8Array(new ArrayBuffer(length));
    bytes.set(randomBytes(length));
    assert.equal(native.crc32(bytes), crc32(bytes));
  }
}

const paths = process.argv.slice(2);
const zstd = new NativeZstd(native);
assert.ok(zstd.isAvailable, 'libzstd is not installed');
if (isMainThread) {
  useChecksum();
  await useCodec(zstd);
  for (const path of paths) for (const role of ['cache', 'volume']) await useDevice(path, role);
  // The addon must also let go when a thread ends in the middle of its work.
  const worker = new Worker(new URL(import.meta.url), { argv: paths });
  await once(worker, 'message');
  await worker.terminate();
  console.log('nothing found');
} else {
  setTimeout(() => parentPort.postMessage('busy'), 100);
  for (;;) await Promise.all([useCodec(zstd), useDevice(paths[0], 'cache')]);
}
