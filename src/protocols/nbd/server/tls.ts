import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { createSecureContext, createServer, type TLSSocket } from 'node:tls';
import { messageOf, UserError } from '../../../base/errors.js';
import { ProtocolError } from '../protocol.js';
import { Wire } from '../wire.js';

/** Paths of PEM files. */
export interface TlsFiles {
  readonly certificate: string;
  readonly key: string;
  /** Whoever holds a certificate signed by this authority may use every export. */
  readonly ca: string;
}

/** Resolves once the client has shown a certificate that the authority signed. */
export type StartTls = (socket: Socket) => Promise<Wire>;

function readPem(path: string, label: string, content: string): string {
  let text: string;
  try {
    text = readFileSync(path, 'utf8').replace(/^\uFEFF/, '');
  } catch (error) {
    throw new UserError(`Cannot read the TLS ${content}: ${messageOf(error)}`, 'Check the paths in [nbd.tls].');
  }
  if (text.includes(`${label}-----`)) return text;
  throw new UserError(`${path} is not a TLS ${content} in PEM form.`, `It should have a "BEGIN ${label}" line.`);
}

export function loadTls(files: TlsFiles): StartTls {
  const options = {
    cert: readPem(files.certificate, 'CERTIFICATE', 'certificate'),
    key: readPem(files.key, 'PRIVATE KEY', 'key'),
    ca: readPem(files.ca, 'CERTIFICATE', 'certificate authority'),
    minVersion: 'TLSv1.2',
    requestCert: true,
    // Checked below instead, where the reason can be logged.
    rejectUnauthorized: false,
  } as const;
  try {
    new X509Certificate(options.ca);
    createSecureContext(options);
  } catch (error) {
    throw new UserError(
      `The TLS files cannot be used: ${messageOf(error)}`,
      `Check that ${files.key} is the key of ${files.certificate}, without a passphrase, and that ${files.ca} is whole.`,
    );
  }
  return (socket) =>
    new Promise((resolve, reject) => {
      const refuse = (reason: unknown): void => reject(new ProtocolError(`TLS failed: ${messageOf(reason)}`));
      socket.once('close', () => refuse('the connection closed'));
      // Only a tls.Server verifies a client's certificate. This one never listens.
      createServer(options)
        .once('tlsClientError', refuse)
        .once('secureConnection', (secure: TLSSocket) => {
          if (secure.authorized) return resolve(new Wire(secure));
          const shown = secure.getPeerX509Certificate() !== undefined;
          refuse(shown ? secure.authorizationError : 'the client showed no certificate');
          secure.destroy();
        })
        .emit('connection', socket);
    });
}
