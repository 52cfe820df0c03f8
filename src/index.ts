export { UserError } from './base/errors.js';
export { HintClient } from './hints/client.js';
export type { Priority } from './hints/priorities.js';
export type {
  HintRange,
  HintReceipt,
  HintUpdate,
  ObjectQuery,
  ObjectReport,
  ObjectsReport,
  PinsReport,
  RangeHint,
  TableReport,
  Usage,
} from './hints/protocol.js';
export type { Kind, WriteType } from './policies/hint.js';
export { DaemonNotRunning } from './protocols/control/client.js';
