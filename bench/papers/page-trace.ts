// What PostgreSQL reads and writes below its buffer pool, as strace sees it: the trace of a server with direct I/O.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import pg from 'pg';
import { accessesOf, type PlanAccess, prioritiesOf } from '../../src/agent/postgres/plan-priorities.js';
import { GIB, KIB } from '../../src/base/units.js';
import { qualifiedName } from '../../src/hints/names.js';
import { DO_NOT_CACHE, type Hint, NO_HINT } from '../../src/policies/hint.js';
import type { TraceRequest } from '../../src/trace/request.js';
import { type SpooledTrace, withSpool } from '../../src/trace/spool.js';
import type { Session } from '../harness/benchmark.js';
import type { Server } from './tpch.js';

export const PAGE_BYTES = 8 * KIB;
/** Neighbouring pages become one request of up to this size, as read-ahead would make them. */
const RUN_BYTES = 128 * KIB;
/** Each relation has this much of the disk to itself, and temporary files come after them. */
const RELATION_BYTES = GIB;
const TEMPORARY: Hint = { ...NO_HINT, kind: 'temporary' };
const CALL = /^(\d+ +)?(\w+)\((?:\d+<([^>]*)>|"([^"]*)")(?:.*, (\d+)\) += (\d+))?/;

type Request = { -readonly [Field in keyof TraceRequest]: TraceRequest[Field] };

interface Stream {
  readonly plans: PlanAccess[][];
  /** Which of them is running. */
  statement: number;
  /** The last request to each file. */
  readonly runs: Map<string, Request>;
}

/** Lays the files out on one disk, and gives each request the priority of hStorage-DB's five rules. */
class Disk {
  readonly requests: Request[] = [];
  private readonly temporaryRuns = new Map<string, number[]>();
  private readonly freeRuns: number[] = [];
  private priorities = new Map<string, number>();
  private endBytes: number;

  constructor(
    private readonly relations: Map<string, { id: number; name: string }>,
    private readonly streams: Stream[],
  ) {
    this.endBytes = (relations.size + 1) * RELATION_BYTES;
  }

  begin(stream: Stream): void {
    stream.statement++;
    stream.runs.clear();
    this.priorities = prioritiesOf(this.streams.flatMap(({ plans, statement }) => plans[statement] ?? []));
  }

  transfer(stream: Stream, operation: 'read' | 'write', file: string, inFileBytes: number): void {
    const pageBytes = inFileBytes - (inFileBytes % PAGE_BYTES);
    const relation = this.relations.get(file);
    if (!relation && !file.startsWith('pgsql_tmp')) return;
    const offsetBytes = relation ? relation.id * RELATION_BYTES + pageBytes : this.placeTemporary(file, pageBytes);
    const run = stream.runs.get(file + operation);
    const follows = run !== undefined && run.offsetBytes + run.lengthBytes === offsetBytes;
    if (follows && run.lengthBytes < RUN_BYTES) {
      run.lengthBytes += PAGE_BYTES;
      return;
    }
    const hint = relation ? this.hintFor(stream, relation, operation, follows) : TEMPORARY;
    stream.runs.set(file + operation, this.add(operation, offsetBytes, PAGE_BYTES, hint));
  }

  unlink(file: string): void {
    for (const offsetBytes of this.temporaryRuns.get(file)?.filter(Boolean) ?? []) {
      this.add('trim', offsetBytes, RUN_BYTES, TEMPORARY);
      this.freeRuns.push(offsetBytes);
    }
    this.temporaryRuns.delete(file);
  }

  private hintFor(
    stream: Stream,
    { id, name }: { id: number; name: string },
    operation: string,
    follows: boolean,
  ): Hint {
    const own = stream.plans[stream.statement].filter(({ object }) => object === name);
    const scans = own.filter(({ level }) => level === undefined).length;
    const isScan = operation === 'read' && scans > 0 && (follows || scans === own.length);
    return { ...NO_HINT, objectId: id, priority: isScan ? DO_NOT_CACHE : (this.priorities.get(name) ?? 0) };
  }

  private placeTemporary(file: string, inFileBytes: number): number {
    const runs = this.temporaryRuns.get(file) ?? [];
    this.temporaryRuns.set(file, runs);
    if (this.freeRuns.length === 0) {
      this.freeRuns.push(this.endBytes);
      this.endBytes += RUN_BYTES;
    }
    const run = Math.floor(inFileBytes / RUN_BYTES);
    runs[run] ??= this.freeRuns.pop();
    return runs[run] + (inFileBytes % RUN_BYTES);
  }

  private add(operation: Request['operation'], offsetBytes: number, lengthBytes: number, hint: Hint): Request {
    const request = { volume: 0, operation, offsetBytes, lengthBytes, issuedMs: 0, completedMs: undefined, hint };
    this.requests.push(request);
    return request;
  }
}

/** Runs the streams side by side under strace. Returns each one's process id. */
async function runTraced(server: Server, streams: string[][], logPath: string): Promise<string[]> {
  const clients = streams.map(() => new pg.Client(server.connection));
  try {
    const pids: string[] = [];
    for (const client of clients) {
      await client.connect();
      pids.push(String((await client.query('SELECT pg_backend_pid() AS pid')).rows[0].pid));
    }
    const flags = ['-fyz', '-s0', '-e', 'trace=pread64,pwrite64,unlink,recvfrom', '-o', logPath, '-p', pids.join()];
    const strace = spawn('strace', flags, { stdio: ['ignore', 'ignore', 'pipe'] });
    const ended = once(strace, 'close');
    try {
      let attached = 0;
      for await (const line of createInterface({ input: strace.stderr })) {
        if (!line.endsWith('attached')) throw new Error(line);
        if (++attached === pids.length) break;
      }
      strace.stderr.resume();
      await Promise.all(
        streams.map(async (statements, index) => {
          for (const sql of statements) await clients[index].query(sql);
        }),
      );
    } finally {
      strace.kill();
      await ended;
    }
    return pids;
  } finally {
    await Promise.all(clients.map((client) => client.end()));
  }
}

async function plansOf(server: Server, statements: string[]): Promise<PlanAccess[][]> {
  const client = new pg.Client(server.connection);
  await client.connect();
  try {
    const plans: PlanAccess[][] = [];
    for (const sql of statements) {
      const { rows } = await client.query(`EXPLAIN (VERBOSE, FORMAT JSON) ${sql}`);
      plans.push(accessesOf('postgres', rows[0]['QUERY PLAN'][0].Plan));
    }
    return plans;
  } finally {
    await client.end();
  }
}

/** The requests that streams of statements make of their tables, indexes and temporary files. The log is left out. */
export async function pageTrace({ folder }: Session, server: Server, statements: string[][]): Promise<TraceRequest[]> {
  const rows = await server.query(
    "SELECT relfilenode, relname FROM pg_class WHERE relnamespace = 'public'::regnamespace",
  );
  const relations = new Map<string, { id: number; name: string }>(
    rows.map((row, index) => [
      String(row.relfilenode),
      { id: index + 1, name: qualifiedName('postgres', 'public', row.relname) },
    ]),
  );
  const streams: Stream[] = [];
  for (const own of statements) streams.push({ plans: await plansOf(server, own), statement: -1, runs: new Map() });
  const logPath = join(folder, 'strace.log');
  const pids = await runTraced(server, statements, logPath);
  const disk = new Disk(relations, streams);
  for await (const line of createInterface({ input: createReadStream(logPath) })) {
    const [, pid, call, opened, named, offset] = CALL.exec(line) ?? [];
    const stream = streams[pids.indexOf(pid?.trim())];
    if (call === 'recvfrom') disk.begin(stream);
    else if (call === 'unlink') disk.unlink(basename(named));
    else if (offset) disk.transfer(stream, call === 'pread64' ? 'read' : 'write', basename(opened), Number(offset));
  }
  return disk.requests;
}

export function withRequests<T>(requests: TraceRequest[], use: (trace: SpooledTrace) => Promise<T>): Promise<T> {
  const sizeBytes = requests.reduce((end, it) => Math.max(end, it.offsetBytes + it.lengthBytes), 0);
  return withSpool((add) => {
    add(requests);
    return { format: 'thermocline', volumes: [{ name: 'tpch', sizeBytes }], objects: new Map(), warnings: [] };
  }, use);
}
