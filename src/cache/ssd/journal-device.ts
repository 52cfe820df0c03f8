import type { RecoveryDevice } from '../../mapping/recovery.js';
import type { SlotVerdict } from '../../mapping/recovery-rules.js';
import type { JournalDevice } from '../../mapping/ring.js';
import type { SlotLocation } from '../../mapping/shape.js';
import type { SlotDevice } from './slot-device.js';

/** The SSD as the journal and its recovery use it. Every sync goes through here, so none of their failures is missed. */
export class SsdJournalDevice implements JournalDevice, RecoveryDevice {
  constructor(private readonly slots: SlotDevice) {}

  get hasFailed(): boolean {
    return this.slots.failure !== undefined;
  }

  get isBypassed(): boolean {
    return this.slots.bypass.isActive;
  }

  readAt(offsetBytes: number, into: Uint8Array): Promise<void> {
    return this.slots.bypass.read(offsetBytes, into);
  }

  writeAt(offsetBytes: number, bytes: Uint8Array): Promise<boolean> {
    return this.slots.bypass.write(offsetBytes, bytes).then(succeed, this.fail);
  }

  writeAndSync(offsetBytes: number, bytes: Uint8Array): Promise<boolean> {
    return this.slots.bypass.writeAndFlush(offsetBytes, bytes).then(succeed, this.fail);
  }

  sync(): Promise<boolean> {
    return this.slots.bypass.flush().then(succeed, this.fail);
  }

  confirm(location: SlotLocation, rewrites: boolean): Promise<SlotVerdict> {
    return this.slots.confirm(location, rewrites);
  }

  async syncConfirmed(): Promise<boolean> {
    return (await this.sync()) && !this.hasFailed;
  }

  private readonly fail = (error: unknown): false => {
    this.slots.noteFailure(error);
    return false;
  };
}

function succeed(): true {
  return true;
}
