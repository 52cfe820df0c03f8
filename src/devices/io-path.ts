/** How a device is reached. */
export interface IoPath {
  readonly io: string;
  readonly direct: boolean;
  /** Why it is slower than it could be. */
  readonly note?: string;
  /** Of an NBD server. */
  readonly preferredBlockBytes?: number;
}
