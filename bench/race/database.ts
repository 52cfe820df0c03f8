import type { Transaction } from './orders.js';
import type { Settings } from './settings.js';

export interface Client {
  /** Runs and commits it in one round trip, so that the clients take little of the processor. */
  transact(transaction: Transaction): Promise<unknown>;
  close(): void;
}

export interface Server {
  query(sql: string): Promise<unknown>;
  connect(): Promise<Client>;
  /** The size of the table of orders, with its index. */
  tableBytes(): Promise<number>;
  /** Changes with each checkpoint. */
  lastCheckpoint(): Promise<string>;
  kill(): Promise<void>;
}

export interface Database {
  readonly title: string;
  /** Makes an empty database, has `fill` load it, and shuts it down. */
  create(dataFolder: string, fill: (server: Server) => Promise<void>): Promise<void>;
  /** `memoryBytes` is what the RAM tier, if there is one, has left it for caching. */
  start(dataFolder: string, settings: Settings, memoryBytes: number): Promise<Server>;
}
