import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readSync, writeSync } from 'node:fs';
import { expect } from 'vitest';
import { KIB, MIB } from '../../src/base/units.js';
import { loadConfig } from '../../src/config/load.js';
import { formatCache } from '../../src/daemon/setup/format.js';
import { ControlClient } from '../../src/protocols/control/client.js';
import { TestDaemon } from '../support/daemon.js';
import { eventually, releaseAfterTest, runTool } from '../support/run.js';
import { findTool } from '../support/tools.js';

export const BLOCK = 4 * KIB;
/** Scattered blocks, clear of the places that identity samples. */
export const SOME = [3, 5, 7, 9].map((mib) => mib * MIB);
export const OTHERS = [11, 13, 15].map((mib) => mib * MIB);

/** A formatted cache under LRU, which admits everything, so that a test knows what is cached. */
export async function formatted({ config = {}, volumes = undefined } = {}) {
  const daemon = new TestDaemon({ config: { ...config, cache: { policy: 'lru', ...config.cache } }, volumes });
  await formatCache(loadConfig(daemon.configPath));
  return daemon;
}

function qemuIo(uri, commands, ...flags) {
  return runTool('qemu-io', ['-f', 'raw', ...flags, ...commands.flatMap((command) => ['-c', command]), uri]);
}

export function write(uri, value, offsets = SOME, lengthBytes = BLOCK) {
  return qemuIo(
    uri,
    offsets.map((offset) => `write -P ${value} ${offset} ${lengthBytes}`),
  );
}

/** Rejects unless every byte reads as `value`. */
export function verify(uri, value, offsets = SOME, lengthBytes = BLOCK) {
  return qemuIo(
    uri,
    offsets.map((offset) => `read -P ${value} ${offset} ${lengthBytes}`),
    '-r',
  );
}

/** A serving daemon with SOME dirty and holding 7, and OTHERS clean. */
export async function withDirtyData(options?) {
  const daemon = await (await formatted(options)).start();
  await write(daemon.uri(), 7);
  await verify(daemon.uri(), 0, OTHERS);
  await eventually('the reads to be cached', async () => (await liveStatus(daemon)).cached_blocks === 7);
  return daemon;
}

/** Spares the start of a process. */
export function liveStatus(daemon) {
  return new ControlClient(loadConfig(daemon.configPath).stateDir).call('GET', '/v1/status');
}

export function bytesAt(path, offsets = SOME) {
  const file = openSync(path, 'r');
  const bytes = Buffer.alloc(offsets.length);
  for (const [index, offset] of offsets.entries()) readSync(file, bytes, index, 1, offset);
  closeSync(file);
  return [...bytes];
}

export function overwrite(path, offsetBytes, data) {
  const file = openSync(path, 'r+');
  writeSync(file, data, 0, data.length, offsetBytes);
  closeSync(file);
}

/** The command must fail with a message that matches, and no stack trace. */
export async function refused(daemon, args, pattern) {
  const { code, stderr } = await daemon.attempt(...args);
  expect(stderr).toMatch(pattern);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect(code).toBe(1);
}

/** Serves a file through nbdkit until the test ends, and returns the URI. */
export async function nbdkit(file, filters, ...parameters) {
  const [socket, ready] = [`${file}.sock`, `${file}.pid`];
  const flags = ['--exit-with-parent', '-U', socket, '-P', ready, ...filters.map((name) => `--filter=${name}`)];
  const server = spawn(findTool('nbdkit'), [...flags, 'file', file, ...parameters], { stdio: 'ignore' });
  const exited = once(server, 'exit');
  releaseAfterTest(() => server.kill('SIGKILL') && exited);
  await eventually('nbdkit', () => existsSync(ready));
  return `nbd+unix:///?socket=${socket}`;
}
