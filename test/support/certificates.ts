import { join } from 'node:path';
import { runTool } from './run.js';
import { scratchFolder } from './tools.js';

/** An authority with a server's and a client's certificate, under the names that libnbd and QEMU expect. */
export async function makeCertificates() {
  const folder = scratchFolder();
  const make = (name, ...args) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', `${name}-key.pem`];
    const subject = ['-subj', `/CN=${name}`, '-out', `${name}-cert.pem`];
    return runTool('openssl', ['req', '-x509', ...key, ...subject, ...args], { cwd: folder });
  };
  const signed = ['-CA', 'ca-cert.pem', '-CAkey', 'ca-key.pem', '-addext', 'basicConstraints=CA:FALSE'];
  await make('ca');
  await make('server', ...signed, '-addext', 'subjectAltName=IP:127.0.0.1');
  await make('client', ...signed);
  await make('stranger');
  const file = (name) => join(folder, `${name}.pem`);
  return { folder, file, tls: { certificate: file('server-cert'), key: file('server-key'), ca: file('ca-cert') } };
}
