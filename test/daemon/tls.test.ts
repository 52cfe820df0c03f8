import { relative } from 'node:path';
import { expect, test } from 'vitest';
import { makeCertificates } from '../support/certificates.js';
import { freePort } from '../support/free-port.js';
import { runTool } from '../support/run.js';
import { needs } from '../support/tools.js';
import { BLOCK, formatted, SOME, verify } from './scenario.js';

test('[nbd.tls] serves a client with a certificate, and no plain one', async (context) => {
  needs(context, 'openssl', 'qemu-io');
  const { folder, tls } = await makeCertificates();
  const daemon = await formatted();
  const port = await freePort();
  daemon.configure({ nbd: { listen: `127.0.0.1:${port}`, tls: { ...tls, ca: relative(daemon.folder, tls.ca) } } });
  await daemon.start();
  const credentials = ['--object', `tls-creds-x509,id=tls,endpoint=client,dir=${folder}`];
  const image = ['--image-opts', `driver=nbd,host=127.0.0.1,port=${port},export=data,tls-creds=tls`];
  await runTool('qemu-io', [...credentials, ...image, '-c', `write -P 9 ${SOME[0]} ${BLOCK}`]);
  await verify(daemon.uri(), 9, [SOME[0]]);
  await expect(verify(`nbd://127.0.0.1:${port}/data`, 9, [SOME[0]])).rejects.toThrow(/TLS/);
});
