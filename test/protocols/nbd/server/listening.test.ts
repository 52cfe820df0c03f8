import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { makeCertificates } from '../../../support/certificates.js';
import { FLUSH, goData, optionBytes, RawClient, startServer } from '../../../support/nbd.js';
import { runTool } from '../../../support/run.js';
import { needs, scratchFolder } from '../../../support/tools.js';

const LOOPBACK = { host: '127.0.0.1', port: 0 };

test("the Unix socket is its owner's alone, and leaves nothing behind", async () => {
  const { socket, server } = await startServer();
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  await server.close();
  expect(readdirSync(dirname(socket))).toEqual([]);
});

test('takes the longest path that a socket can have', async () => {
  const folder = scratchFolder();
  const { open } = await startServer({ path: join(folder, 'x'.repeat(104 - folder.length), 's') });
  expect((await (await open()).call({ command: FLUSH })).error).toBe(0);
});

test("replaces a dead server's socket, but not a live one's or a file", async () => {
  const path = join(scratchFolder(), 'nbd.sock');
  const listenAndDie = "require('net').createServer().listen(process.argv[1], () => process.kill(process.pid, 9))";
  spawnSync(process.execPath, ['-e', listenAndDie, path]);
  expect(existsSync(path)).toBe(true);
  const { open } = await startServer({ path });
  await expect(startServer({ path })).rejects.toThrow('Another server listens');
  expect((await (await open()).call({ command: FLUSH })).error).toBe(0);

  writeFileSync(`${path}.txt`, 'precious');
  await expect(startServer({ path: `${path}.txt` })).rejects.toThrow('is not a socket');
  expect(readFileSync(`${path}.txt`, 'utf8')).toBe('precious');
});

test('plain TCP is for loopback only', async () => {
  const { server } = await startServer();
  for (const host of ['0.0.0.0', '::'])
    await expect(server.listenTcp({ host, port: 0 })).rejects.toThrow('without TLS');
  const port = await server.listenTcp(LOOPBACK);
  const client = await new RawClient({ ...LOOPBACK, port }).greet();
  await client.option(7, goData('data'));
  expect((await client.call({ command: FLUSH })).error).toBe(0);
  await expect(server.listenTcp({ ...LOOPBACK, port })).rejects.toThrow('Cannot listen');
});

test('with TLS, a client with a certificate is served', async (context) => {
  needs(context, 'openssl', 'qemu-io');
  const [{ folder, tls }, { server, device }] = [await makeCertificates(), await startServer()];
  const port = await server.listenTcp({ ...LOOPBACK, tls });
  const credentials = ['--object', `tls-creds-x509,id=tls,endpoint=client,dir=${folder}`];
  const image = ['--image-opts', `driver=nbd,host=127.0.0.1,port=${port},export=data,tls-creds=tls`];
  await runTool('qemu-io', [...credentials, ...image, '-c', 'write -P 9 0 8M', '-c', 'read -P 9 0 8M']);
  const stored = Buffer.alloc(8 << 20);
  await device.memory.read(0, stored);
  expect(stored.equals(Buffer.alloc(8 << 20, 9))).toBe(true);
});

test('with TLS, other clients learn nothing', async (context) => {
  needs(context, 'openssl');
  const [{ file, tls }, { server }] = [await makeCertificates(), await startServer()];
  const port = await server.listenTcp({ ...LOOPBACK, tls });
  const greeted = () => new RawClient({ ...LOOPBACK, port }).greet();

  const plain = await greeted();
  expect((await plain.option(3)).map(({ type }) => type)).toEqual([2 ** 31 + 5]);
  expect((await plain.option(7, goData('data'))).map(({ type }) => type)).toEqual([2 ** 31 + 5]);
  plain.socket.write(optionBytes(1, Buffer.from('data')));
  expect(await plain.rest()).toHaveLength(0);

  const hasty = await greeted();
  hasty.socket.write(Buffer.concat([optionBytes(5), optionBytes(3)]));
  expect(await hasty.rest()).toHaveLength(0);

  const listAs = async (name?) => {
    const client = await greeted();
    await client.option(5);
    const own = name && { cert: readFileSync(file(`${name}-cert`)), key: readFileSync(file(`${name}-key`)) };
    const secure = connect({ socket: client.socket, host: '127.0.0.1', ca: readFileSync(tls.ca), ...own });
    let received = '';
    secure.on('error', () => {}).on('data', (chunk) => (received += chunk));
    secure.write(Buffer.concat([optionBytes(3), optionBytes(2)]));
    await new Promise((resolve) => secure.on('close', resolve));
    return received;
  };
  expect(await listAs('client')).toContain('frozen');
  expect(await listAs('stranger')).toBe('');
  expect(await listAs()).toBe('');
});

test('unusable TLS files are refused at the start', async (context) => {
  needs(context, 'openssl');
  const [{ file, tls }, { server }] = [await makeCertificates(), await startServer()];
  const listen = (changes) => server.listenTcp({ ...LOOPBACK, tls: { ...tls, ...changes } });
  writeFileSync(file('empty'), '');
  await expect(listen({ ca: file('empty') })).rejects.toThrow('is not a TLS certificate authority');
  await expect(listen({ certificate: file('missing') })).rejects.toThrow('Cannot read');
  await expect(listen({ key: file('client-key') })).rejects.toThrow('is the key of');
  writeFileSync(file('windows'), `\uFEFF${readFileSync(tls.ca, 'utf8').replaceAll('\n', '\r\n')}`);
  expect(await listen({ ca: file('windows') })).toBeGreaterThan(0);
});
