import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';

/** Tells systemd, if it is waiting, that we serve. Node cannot send the datagram itself, hence `NotifyAccess=all`. */
export async function notifyReady(log: Log): Promise<void> {
  if (!process.env.NOTIFY_SOCKET) return;
  await promisify(execFile)('systemd-notify', ['--ready']).catch((error) => {
    log.error({ reason: messageOf(error) }, 'cannot tell systemd that the daemon is ready');
  });
}
