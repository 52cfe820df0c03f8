import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { MIB } from '../../../src/base/units.js';
import { Recording } from '../../../src/daemon/recording/recording.js';
import { routeTraceTap } from '../../../src/daemon/recording/tap.js';
import { connectNbdDevice } from '../../../src/devices/nbd/nbd-device.js';
import { NO_HINT } from '../../../src/policies/hint.js';
import { ControlClient } from '../../../src/protocols/control/client.js';
import { startDaemon } from '../../support/daemon.js';
import { eventually } from '../../support/run.js';
import { readWholeTrace, saveTrace } from '../../support/traces.js';

async function startRecorder(daemon, path) {
  const child = spawn(process.execPath, [packagePath('dist/cli.js'), 'trace', 'record', path, '-c', daemon.configPath]);
  onTestFinished(() => void child.kill('SIGKILL'));
  let stderr = '';
  child.stderr.on('data', (chunk) => (stderr += chunk));
  const ended = once(child, 'close').then(([code]) => ({ code, stderr }));
  await eventually('the recorder', () => stderr.includes('Recording'));
  return { child, ended };
}

async function useVolume(daemon) {
  const device = await connectNbdDevice(daemon.uri());
  await device.write(MIB, Buffer.alloc(8192, 'secret'));
  await device.flush();
  await device.read(4096, Buffer.alloc(512));
  await device.close();
}

const USE = [
  { operation: 'write', offsetBytes: MIB, lengthBytes: 8192 },
  { operation: 'flush' },
  { operation: 'read', offsetBytes: 4096, lengthBytes: 512 },
];

test('Ctrl-C ends a recording with every request, its times and its hint', async () => {
  const daemon = await startDaemon();
  const hint = {
    id: '1',
    volume: 'data',
    object: 'orders',
    kind: 'table',
    ranges: [{ offset_bytes: MIB, length_bytes: MIB }],
  };
  await new ControlClient(daemon.stateDir).call('POST', '/v1/hints', { source: 'test', put: [hint] });
  const { child, ended } = await startRecorder(daemon, daemon.path('t.gz'));
  await useVolume(daemon);
  child.kill('SIGINT');
  expect(await ended).toEqual({ code: 0, stderr: expect.stringContaining('Recorded 3 requests') });

  const trace = await readWholeTrace(daemon.path('t.gz'));
  expect(trace).toMatchObject({ volumes: [{ name: 'data', sizeBytes: 64 * MIB }], warnings: [], requests: USE });
  const [write, flush] = trace.requests;
  expect([trace.objects.get(write.hint.objectId), write.hint.kind]).toEqual(['orders', 'table']);
  expect(write.completedMs).toBeGreaterThan(write.issuedMs);
  expect(flush.issuedMs).toBeGreaterThan(write.completedMs);
});

test("the daemon's stop ends a recording whole, and its death leaves a file that says it is not", async () => {
  const daemon = await startDaemon();
  const first = await startRecorder(daemon, daemon.path('stopped'));
  await useVolume(daemon);
  await daemon.stop();
  expect((await first.ended).code).toBe(0);
  expect(await readWholeTrace(daemon.path('stopped'))).toMatchObject({ warnings: [], requests: USE });

  await daemon.start();
  const second = await startRecorder(daemon, daemon.path('killed'));
  await daemon.kill();
  expect(await second.ended).toEqual({ code: 1, stderr: expect.stringContaining('broke off') });
  expect(readFileSync(daemon.path('killed'), 'utf8')).toBe(`thermocline trace 1\nvolume 0 ${64 * MIB} "data"\n`);
});

test('--duration ends it; no file is overwritten, and none is made without a daemon', async () => {
  const daemon = await startDaemon();
  expect(await daemon.run('trace', 'record', '-', '--duration', '50ms')).toMatch(/^thermocline trace 1\n.*\nend\n$/);
  expect((await daemon.attempt('trace', 'record')).stderr).toContain('Add --help');
  writeFileSync(daemon.path('taken'), 'mine');
  expect((await daemon.attempt('trace', 'record', daemon.path('taken'))).stderr).toContain('exists already');
  expect(readFileSync(daemon.path('taken'), 'utf8')).toBe('mine');
  await daemon.stop();
  expect((await daemon.attempt('trace', 'record', daemon.path('new'))).stderr).toContain('No daemon is running');
  expect(existsSync(daemon.path('new'))).toBe(false);
});

test('a client that falls behind loses requests, is told how many, and still gets names and issue order', async () => {
  const routes = new Map();
  const unsubscribe = vi.fn();
  const onRequest = vi.fn(() => unsubscribe);
  const control = { route: (method, _, handler) => routes.set(method, handler) };
  const volumes = [{ id: 0, name: 'data', sizeBytes: MIB }];
  routeTraceTap(
    { engine: { onRequest, status: () => ({ settings: {} }) }, control, volumes, onStop: () => {} },
    (id) => `table ${id}`,
  );

  const recording = new Recording();
  const hangUp = new AbortController();
  let [text, keepingUp] = ['', true];
  const send = (update) => {
    if (keepingUp) text += recording.take(update);
    return keepingUp;
  };
  const result = routes.get('POST')({ send, signal: hangUp.signal });
  const startMs = performance.now();
  const finish = (offsetBytes, issuedMs) =>
    onRequest.mock.calls[0][0]({
      volumeId: 0,
      operation: 'read',
      offsetBytes,
      lengthBytes: 512,
      issuedMs: startMs + issuedMs,
      completedMs: startMs + 9,
      hint: { ...NO_HINT, objectId: 5 },
    });
  keepingUp = false;
  for (let count = 0; count < 10_000; count++) finish(0, 1);
  keepingUp = true;
  finish(1024, 3);
  finish(512, 2);
  hangUp.abort();
  send(await result);

  const trace = await readWholeTrace(saveTrace(text + recording.finish(true)));
  expect(recording.dropped).toBeGreaterThan(5000);
  expect(trace.requests).toHaveLength(10_002 - recording.dropped);
  expect(trace.warnings).toEqual([expect.stringContaining(`${recording.dropped} requests`)]);
  expect(trace.requests.slice(-2).map(({ offsetBytes }) => offsetBytes)).toEqual([512, 1024]);
  expect(trace.objects.get(5)).toBe('table 5');
  expect(unsubscribe).toHaveBeenCalled();
});
