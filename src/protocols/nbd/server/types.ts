import type { BlockDevice } from '../../../base/io/block-device.js';
import { KIB, MIB } from '../../../base/units.js';

export interface NbdExport {
  readonly name: string;
  readonly device: BlockDevice;
  readonly readOnly: boolean;
  /** Told to clients as the smallest request; 512 unless given. Any multiple of 512 is served all the same. */
  readonly sectorBytes?: number;
  /** Told to clients. An attached device is reconnected only to an export with the description that it first had. */
  readonly description?: string;
}

export interface NbdLimits {
  /** For each listener, so that the network cannot crowd out the Unix socket. */
  readonly connections: number;
  readonly optionBytes: number;
  /** From connecting to choosing an export, TLS included. */
  readonly handshakeMs: number;
  /** Buffers that a connection can always have, whatever the others hold. */
  readonly reservedBytes: number;
  /** The most that one connection can hold. At least the largest request. */
  readonly connectionBytes: number;
  /** What all connections together can hold beyond their reserves. At least the largest request. */
  readonly sharedBytes: number;
  /** Replies that the kernel may hold for one client of the Unix socket. */
  readonly sendBufferBytes: number;
  /** How long a client that neither sends nor reads can keep shared buffers that others are waiting for. */
  readonly stallMs: number;
  /** How long `close` waits for requests in flight. */
  readonly closeMs: number;
}

export const DEFAULT_LIMITS: NbdLimits = {
  connections: 64,
  optionBytes: 8 * KIB,
  handshakeMs: 10_000,
  reservedBytes: 2 * MIB,
  connectionBytes: 32 * MIB,
  sharedBytes: 64 * MIB,
  sendBufferBytes: 2 * MIB,
  stallMs: 10_000,
  closeMs: 20_000,
};
