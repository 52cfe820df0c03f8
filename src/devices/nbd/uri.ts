import { isAbsolute } from 'node:path';
import { UserError } from '../../base/errors.js';
import { DEFAULT_PORT } from '../../protocols/nbd/protocol.js';

export interface NbdAddress {
  readonly endpoint: { readonly path: string } | { readonly host: string; readonly port: number };
  readonly exportName: string;
}

const FORMS = 'Write nbd://HOST[:PORT]/EXPORT or nbd+unix:///EXPORT?socket=/PATH.';

export function parseNbdUri(uri: string): NbdAddress {
  const refuse = (reason: string, remedy = FORMS): never => {
    throw new UserError(`${uri} ${reason}.`, remedy);
  };
  const decode = (text: string): string => {
    try {
      return decodeURIComponent(text);
    } catch {
      return refuse('has a stray "%"', 'Write it as %25.');
    }
  };
  if (!URL.canParse(uri)) refuse('is not a URI');
  const { protocol, hostname, port, pathname, search, hash } = new URL(uri);
  if (hash) refuse('has a "#"', 'Write it as %23.');
  const exportName = decode(pathname.slice(1));
  if (protocol === 'nbd:') {
    if (!hostname || search) refuse(search ? 'has parameters, which nbd:// does not take' : 'names no host');
    return { endpoint: { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || DEFAULT_PORT) }, exportName };
  }
  if (protocol.startsWith('nbds')) {
    refuse('asks for TLS, which volumes do not support', 'Reach it through a local tunnel or a private network.');
  }
  if (protocol !== 'nbd+unix:') refuse('is not a kind of NBD URI that volumes support');
  if (hostname) refuse('has two slashes where three are needed');
  // Not URLSearchParams, which would read a "+" in the path as a space.
  const path = decode(/^\?socket=([^&]+)$/.exec(search)?.[1] ?? '');
  if (!isAbsolute(path)) refuse('must have one parameter, the full path of the socket');
  return { endpoint: { path }, exportName };
}
