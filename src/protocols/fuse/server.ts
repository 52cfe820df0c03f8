import { closeSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { setStallTolerantTimeout } from '../../base/async/timeout.js';
import { messageOf, UserError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { type Native, native } from '../../base/system/native.js';
import type { NbdExport } from '../nbd/server/types.js';
import { descriptorOf, listenOnUnixSocket } from '../unix-socket.js';
import { fuseSocketPath, type ServedDevice } from './client.js';
import { FuseConnection } from './connection.js';
import type { FuseRequest } from './request.js';
import { readHeader, type TableHeader, writeHeader } from './request-table.js';

/** How long a stop waits for the requests in flight. The next daemon runs the rest again. */
const CLOSE_MS = 20_000;
const GREETING_MS = 10_000;
const WARN_EVERY_MS = 1000;
/** A refused holder tries again several times a second. */
const REPEAT_REFUSAL_MS = 60_000;

interface Attachment {
  readonly connection: FuseConnection;
  readonly holder: Socket;
  readonly tableFd: number;
  readonly closed: Promise<void>;
}

/**
 * Serves exports to the loop devices that `attach` sets up. It mounts nothing and needs no privilege: each device's
 * holder (native/holder.c) connects to the socket and hands over /dev/fuse and the request table.
 */
export class FuseServer {
  /** By volume. An ended connection stays until its requests are over, so that none can overtake those of the next. */
  private readonly attachments = new Map<string, Attachment>();
  private readonly warnedAtMs = new Map<string, number>();
  private stopListening?: () => void;

  /** `exports` is read anew for each holder. */
  constructor(
    private readonly exports: readonly NbdExport[],
    private readonly log: Log,
  ) {}

  /** Can be called again if the socket is lost. Does nothing without the addon, and `attach` then says so. */
  async listen(stateDir: string): Promise<void> {
    const addon = native;
    if (!addon) return;
    const listener = createServer({ pauseOnConnect: true }, (socket) => {
      // A peer that has gone needs no answer, and the socket closes by itself.
      socket.on('error', () => {});
      this.greet(addon, socket).catch((error) => {
        socket.destroy();
        this.warn(`cannot serve an attached device: ${messageOf(error)}`, {}, REPEAT_REFUSAL_MS);
      });
    });
    this.stopListening?.();
    const removeSocket = await listenOnUnixSocket(listener, fuseSocketPath(stateDir));
    listener.on('error', (error) => this.warn('could not accept a holder', { reason: error.message }));
    this.stopListening = () => {
      removeSocket();
      listener.close();
    };
  }

  hasClients(volume: string): boolean {
    return this.attachments.has(volume);
  }

  /** Before a device can be told that its volume has grown, so that no later daemon serves it less. */
  private recordSizes(): void {
    for (const { connection, tableFd } of this.attachments.values()) {
      const [header, { sizeBytes }] = [readHeader(tableFd), connection.target.device];
      if (sizeBytes > header.sizeBytes) writeHeader(tableFd, { ...header, sizeBytes });
    }
  }

  /** The devices stay, and their I/O waits for the next daemon. */
  async close(): Promise<void> {
    this.stopListening?.();
    this.stopListening = undefined;
    const attachments = [...this.attachments.values()];
    for (const { connection } of attachments) connection.stop();
    const cancelTimeout = setStallTolerantTimeout(CLOSE_MS, () => {
      for (const { connection } of attachments) connection.close();
    });
    await Promise.all(attachments.map(({ closed }) => closed));
    cancelTimeout();
  }

  /** A peer sends one byte. A holder's carries the descriptors, and any other peer is told what is being served. */
  private async greet(addon: Native, socket: Socket): Promise<void> {
    const deadlineMs = performance.now() + GREETING_MS;
    let descriptors = addon.receiveDescriptors(descriptorOf(socket));
    // Node cannot tell us that input is waiting without reading it, which would drop the descriptors.
    while (!descriptors) {
      await sleep(1);
      if (performance.now() > deadlineMs || !this.stopListening) return void socket.destroy();
      descriptors = addon.receiveDescriptors(descriptorOf(socket));
    }
    if (descriptors.length === 0) return void socket.end(JSON.stringify(this.served())).destroySoon();
    try {
      const [fuseFd, tableFd] = descriptors;
      this.serve(addon, socket, fuseFd, tableFd, this.exportFor(readHeader(tableFd)));
    } catch (error) {
      for (const fd of descriptors) closeSync(fd);
      throw error;
    }
  }

  private served(): ServedDevice[] {
    this.recordSizes();
    return [...this.attachments]
      .filter(([, { connection }]) => this.exports.includes(connection.target))
      .map(([volume, { connection, holder }]) => ({
        volume,
        sizeBytes: connection.target.device.sizeBytes,
        isHeld: !holder.destroyed,
      }));
  }

  /** A filesystem's view of a volume must never be written to other content, or to less of it. */
  private exportFor({ volume, description, sizeBytes }: TableHeader): NbdExport {
    const target = this.exports.find(({ name }) => name === volume);
    if (!target || !this.stopListening) throw new Error(`volume "${volume}" is not being served`);
    if (this.attachments.has(volume)) throw new Error(`volume "${volume}" still has an earlier device's requests`);
    if ((target.description ?? '') === description && target.device.sizeBytes >= sizeBytes) return target;
    throw new UserError(
      `Volume "${volume}" has been replaced or changed since it was attached.`,
      `Run \`thermocline detach ${volume}\`.`,
    );
  }

  private serve(addon: Native, holder: Socket, fuseFd: number, tableFd: number, target: NbdExport): void {
    const volume = target.name;
    let markClosed: () => void;
    const closed = new Promise<void>((resolve) => (markClosed = resolve));
    const connection = new FuseConnection(addon, fuseFd, addon.mapSharedMemory(tableFd), target, {
      requestFailed: (request, failure) => this.logFailure(volume, request, failure),
      closed: (failure) => {
        if (failure) this.warn('dropped an attached device', { volume, reason: failure.message });
        this.attachments.delete(volume);
        closeSync(tableFd);
        holder.destroy();
        markClosed();
      },
    });
    this.attachments.set(volume, { connection, holder, tableFd, closed });
    this.recordSizes();
    holder.write('+');
    holder.resume().on('end', () => {
      holder.destroy();
      this.log.error({ volume }, "the device's holder has gone, so its I/O will fail when this daemon stops");
    });
    this.log.info({ volume, resumed_requests: connection.start() }, 'serving the attached device');
  }

  private logFailure(volume: string, { offsetBytes, lengthBytes, opcode }: FuseRequest, failure: unknown): void {
    const range = { offset_bytes: offsetBytes, length_bytes: lengthBytes };
    this.warn('a FUSE request failed', { volume, opcode, ...range, reason: messageOf(failure) });
  }

  /** A failing disk would otherwise flood the log. */
  private warn(message: string, fields: object, everyMs = WARN_EVERY_MS): void {
    const nowMs = performance.now();
    if (nowMs - (this.warnedAtMs.get(message) ?? -everyMs) < everyMs) return;
    this.warnedAtMs.set(message, nowMs);
    this.log.warn(fields, message);
  }
}
