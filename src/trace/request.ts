import type { Operation } from '../cache/volume/request.js';
import type { Hint } from '../policies/hint.js';

export const TRACE_FORMATS = [
  'thermocline',
  'fio',
  'blkparse',
  'msr',
  'spc',
  'arc',
  'disksim',
  'blkreplay',
  'vscsi',
  'oracleGeneral',
] as const;
export type TraceFormat = (typeof TRACE_FORMATS)[number];

export const OPERATIONS = ['read', 'write', 'flush', 'trim', 'zero'] as const satisfies readonly Operation[];

export interface TraceRequest {
  /** An index into the trace's `volumes`. */
  readonly volume: number;
  readonly operation: Operation;
  /** As the trace has them, so not always aligned. Only a flush has no length. */
  readonly offsetBytes: number;
  readonly lengthBytes: number;
  /** Since the first request, and never before the one ahead of it. Always 0 in a trace without times. */
  readonly issuedMs: number;
  readonly completedMs: number | undefined;
  readonly hint: Hint;
}

export interface TraceVolume {
  readonly name: string;
  /** The recorded size, or else the end of the furthest request. */
  sizeBytes: number;
}

/** What a trace says apart from its requests. It grows as they are read. */
export interface TraceCatalogue {
  readonly volumes: TraceVolume[];
  /** Names by `hint.objectId`. */
  readonly objects: Map<number, string>;
  /** What the user should know about how the trace was read, as sentences. */
  readonly warnings: string[];
  /** How well the data compresses in the cache, if the trace or the user says. */
  compression?: number;
  /** Whether its times are those of a disk without a cache, as `--device` records them. */
  isOfBareDisk?: boolean;
  /** How long the recording ran, with any quiet time before the first request and after the last. */
  recordedMs?: number;
}

export interface TraceOptions {
  /** Detected unless given. */
  readonly format?: TraceFormat;
  /** What one address stands for, in formats that do not count bytes. */
  readonly unitBytes?: number;
}
