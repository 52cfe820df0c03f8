import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, readlinkSync, realpathSync } from 'node:fs';
import { connect } from 'node:net';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, UserError } from '../../base/errors.js';
import { readAttribute } from '../../devices/local/sysfs.js';
import type { Server } from './record.js';
import { propertiesOf, serviceOf } from './systemd-units.js';

const SERVER_COMMAND = /^(postgres|postmaster|mariadbd|mysqld)$/;
const MYSQL_FILE =
  /(?<log>\/(ib_logfile\d|#ib_redo\d+|aria_log\.\d+|[^/]+\.\d{6}))$|\/(ibdata\d+|undo_?\d+|[^/]+\.ib[du])$/;
const PID_FILE_LINES = { pid: 0, status: 7 };
/** A server that was stopped cleanly has no recovery to do. */
const START_PATIENCE_MS = 600_000;
const GREETING_MS = 5000;

/** A database server's main process, and where it keeps data. */
export interface RunningServer extends Omit<Server, 'unit'> {
  readonly pid: number;
  readonly folders: readonly { readonly role: 'data' | 'log' | 'tablespace'; readonly path: string }[];
}

/** Processes end and files go while they are being looked at. */
function unlessGone<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch (error) {
    if (['ENOENT', 'ESRCH', 'ENOTDIR'].includes(codeOf(error) ?? '')) return undefined;
    throw error;
  }
}

function entriesIn(folder: string): string[] {
  return (unlessGone(() => readdirSync(folder)) ?? []).map((name) => join(folder, name));
}

function openFilesOf(pid: number): string[] {
  return entriesIn(`/proc/${pid}/fd`).flatMap((link) => unlessGone(() => readlinkSync(link)) ?? []);
}

function parentOf(pid: number): number {
  return Number(/^PPid:\s*(\d+)/m.exec(readAttribute(`/proc/${pid}/status`) ?? '')?.[1]);
}

function postgresFolders(dataDir: string): RunningServer['folders'] {
  const resolved = (role: 'log' | 'tablespace', links: string[]) =>
    links.filter((link) => existsSync(link)).map((link) => ({ role, path: realpathSync(link) }));
  return [
    ...resolved('log', [join(dataDir, 'pg_wal')]),
    ...resolved('tablespace', entriesIn(join(dataDir, 'pg_tblspc'))),
  ];
}

/** Logs are always open. A table elsewhere may be closed, but MariaDB leaves a link file for it. */
function mysqlFolders(dataDir: string, pid: number): RunningServer['folders'] {
  const linked = entriesIn(dataDir)
    .flatMap(entriesIn)
    .flatMap((path) => (path.endsWith('.isl') ? (unlessGone(() => readFileSync(path, 'utf8').trim()) ?? []) : []));
  return [...openFilesOf(pid), ...linked].flatMap((path) => {
    const match = MYSQL_FILE.exec(path);
    return match ? { role: match.groups?.log ? ('log' as const) : ('tablespace' as const), path: dirname(path) } : [];
  });
}

/** Both kinds of server work in their data directory. */
export function runningServers(): RunningServer[] {
  const commandOf = (pid: number): string => readAttribute(`/proc/${pid}/comm`) ?? '';
  const pids = readdirSync('/proc').map(Number).filter(Boolean);
  return pids.flatMap((pid): RunningServer[] => {
    const command = commandOf(pid);
    if (!SERVER_COMMAND.test(command) || commandOf(parentOf(pid)) === command) return [];
    const dataDir = unlessGone(() => readlinkSync(`/proc/${pid}/cwd`));
    if (dataDir === undefined) return [];
    const data = { role: 'data' as const, path: dataDir };
    if (command.startsWith('post')) {
      return [{ product: 'PostgreSQL', pid, dataDir, folders: [data, ...postgresFolders(dataDir)] }];
    }
    const isMariadb = command === 'mariadbd' || existsSync(join(dataDir, 'aria_log_control'));
    return [{ product: isMariadb ? 'MariaDB' : 'MySQL', pid, dataDir, folders: [data, ...mysqlFolders(dataDir, pid)] }];
  });
}

/** A server that cron or a login started belongs to their unit, which must not be stopped in its name. */
export async function withUnit({ product, pid, dataDir }: RunningServer): Promise<Server> {
  const unit = serviceOf(pid);
  if (unit) {
    const { MainPID, Transient } = await propertiesOf(unit, 'MainPID', 'Transient');
    const isItsOwn = [pid, parentOf(pid)].includes(Number(MainPID)) || /postgres|maria|mysql/.test(unit);
    if (isItsOwn && Transient !== 'yes') return { product, unit, dataDir };
  }
  throw new UserError(
    `${product} in ${dataDir} (process ${pid}) was not started by a systemd service of its own.`,
    'Stop it and start it with systemctl. For a database in a container, see docs/operating/containers.md.',
  );
}

function listeningSocketsOf(pid: number): string[] {
  const opened = new Set(openFilesOf(pid));
  return (readAttribute('/proc/net/unix') ?? '').split('\n').flatMap((line) => {
    const [, inode, path] = /^\S+ \S+ \S+ 00010000 \S+ \S+ +(\d+) (\/.*)$/.exec(line) ?? [];
    return opened.has(`socket:[${inode}]`) && !basename(path).startsWith('mysqlx') ? path : [];
  });
}

/** It logs in as nobody. MySQL greets a client once it is ready; PostgreSQL says so in its pid file. */
async function acceptsConnections({ product, pid, dataDir }: RunningServer): Promise<boolean> {
  if (product === 'PostgreSQL') {
    const lines = readAttribute(join(dataDir, 'postmaster.pid'))?.split('\n') ?? [];
    if (Number(lines[PID_FILE_LINES.pid]) !== pid || !/^(ready|standby)/.test(lines[PID_FILE_LINES.status]))
      return false;
  }
  const [path] = listeningSocketsOf(pid);
  if (path === undefined) return product === 'PostgreSQL';
  const socket = connect(path);
  const answer = once(socket, product === 'PostgreSQL' ? 'connect' : 'data', {
    signal: AbortSignal.timeout(GREETING_MS),
  });
  // A refusal and a silence both mean "not yet".
  const [{ status }] = await Promise.allSettled([answer]);
  socket.destroy();
  return status === 'fulfilled';
}

export async function awaitConnections({ product, unit, dataDir }: Server): Promise<void> {
  for (const deadlineMs = performance.now() + START_PATIENCE_MS; performance.now() < deadlineMs; await sleep(100)) {
    const server = runningServers().find((one) => one.dataDir === dataDir);
    if (server && (await acceptsConnections(server))) return;
    if (!server && (await propertiesOf(unit, 'ActiveState')).ActiveState !== 'active') break;
  }
  throw new UserError(
    `${product} in ${dataDir} does not accept connections.`,
    `See \`journalctl -u ${unit}\` and its log.`,
  );
}
