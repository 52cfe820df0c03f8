import { onPanic } from '../../base/assert.js';
import { messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { loadConfig } from '../../config/load.js';
import type { Config } from '../../config/schema.js';
import type { Daemon } from '../../daemon/context/daemon.js';
import { startDaemon } from '../../daemon/daemon.js';
import { createLog } from '../../daemon/log.js';
import { FileLostError } from '../../daemon/setup/file-monitor.js';
import { exitOnBug } from '../../daemon/state/crash-record.js';
import { reconnectDevices } from '../attach/reconnect.js';
import { targetOf } from '../attach/target.js';
import { awaitLateDisks } from './late-disks.js';
import { warnOfStopping } from './stop-warnings.js';
import { notifyReady } from './systemd.js';

function reconnectClients({ config, volumes, log }: Pick<Daemon, 'config' | 'volumes' | 'log'>): Promise<void> {
  return reconnectDevices(
    volumes.map(({ name }) => targetOf(config, name)),
    log,
  );
}

function logWarnings({ warnings }: Config, log: Log): void {
  for (const { message, remedy } of warnings) log.warn({ remedy }, message);
}

async function reloadAndLog(daemon: Daemon): Promise<void> {
  await daemon.reload().catch((error) => {
    daemon.log.error({ reason: messageOf(error) }, 'the reload failed; the running configuration stays');
  });
}

/** Runs the daemon as this process's job, until SIGTERM or SIGINT. SIGHUP reloads. */
export async function serve(configFile: string, isIoFlusher: boolean): Promise<void> {
  const first = loadConfig(configFile);
  const log = createLog(first);
  const stopOnBug = (error: unknown): never => exitOnBug(first.stateDir, log, error);
  onPanic(stopOnBug);
  process.on('uncaughtException', stopOnBug);
  // This comes before the signal handlers, so that a signal ends the wait.
  const config = await awaitLateDisks(first, log);
  logWarnings(config, log);
  const stopSignal = new Promise<NodeJS.Signals>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
  const starting = startDaemon(config, { reconnectClients });
  process.on('SIGHUP', () => starting.then(reloadAndLog, () => {}));
  const daemon = await starting;
  daemon.onReload((reloaded) => logWarnings(reloaded, daemon.log));
  if (!isIoFlusher) {
    daemon.log.info({}, 'not protected from memory-reclaim deadlock: that takes the addon and CAP_SYS_RESOURCE');
  }
  await notifyReady(daemon.log);
  daemon.log.info({ signal: await stopSignal }, 'stopping');
  try {
    warnOfStopping(daemon);
  } catch (error) {
    // The state folder may be gone, and the stop must still flush.
    daemon.log.warn({ reason: messageOf(error) }, 'cannot tell what is still attached');
  }
  await daemon.stop().catch((error) => {
    if (error instanceof FileLostError) throw error;
    throw new UserError(
      `The daemon stopped, but could not make every write durable: ${messageOf(error)}`,
      'Writes that a client had flushed are unaffected. Mend the device, then start it again.',
    );
  });
  daemon.log.info({}, 'stopped');
}
