import { IoRequest } from '../../src/base/io/io-request.js';

/** Sends a request as a front end does. Resolves with its buffer, which after a read may be another. */
export function submitted(device, operation, offsetBytes = 0, buffer = new Uint8Array(0)): Promise<Uint8Array> {
  const request = Object.assign(new IoRequest(), { operation, offsetBytes, buffer });
  return new Promise((resolve, reject) => {
    request.submit(device, (_, error) => (error === undefined ? resolve(request.buffer) : reject(error)));
  });
}
