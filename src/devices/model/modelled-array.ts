import type { Clock } from '../../base/async/clock.js';
import type { BlockDevice } from '../../base/io/block-device.js';
import { rangeError } from '../request-range.js';
import { ModelledDisk } from './modelled-disk.js';
import { type ArrayModel, type MemberRequest, RaidLayout, type Range } from './raid.js';

export interface ModelledArrayOptions {
  readonly model: ArrayModel;
  readonly clock: Clock;
  readonly sizeBytes: number;
  /** Hears of each request to a disk as it is made. */
  readonly onMemberRequest?: (request: MemberRequest) => void;
}

/** Delays requests as an array of modelled disks would. It keeps no data: reads leave their buffers as they are. */
export class ModelledArray implements BlockDevice {
  readonly sizeBytes: number;
  readonly members: readonly ModelledDisk[];
  private readonly layout: RaidLayout;
  private gathering: { ranges: Range[]; written: Promise<void> } | undefined;

  constructor(private readonly options: ModelledArrayOptions) {
    const { model, clock, sizeBytes } = options;
    this.sizeBytes = sizeBytes;
    this.layout = new RaidLayout(model.raid);
    const member = { model: model.member, clock, sizeBytes: this.layout.memberBytes(sizeBytes) };
    this.members = Array.from({ length: model.raid.disks }, () => new ModelledDisk(member));
  }

  async read(offsetBytes: number, into: Uint8Array): Promise<void> {
    await this.send(this.layout.read(this.checked(offsetBytes, into.length)));
  }

  write(offsetBytes: number, data: Uint8Array): Promise<void> {
    return this.writeZeroes(offsetBytes, data.length);
  }

  /** As md's stripe cache does, it gathers the writes that arrive together. */
  async writeZeroes(offsetBytes: number, lengthBytes: number): Promise<void> {
    const range = this.checked(offsetBytes, lengthBytes);
    this.gathering ??= { ranges: [], written: Promise.resolve().then(() => this.writeGathered()) };
    this.gathering.ranges.push(range);
    await this.gathering.written;
  }

  async trim(): Promise<void> {}

  async flush(): Promise<void> {
    await Promise.all(this.members.map((member) => member.flush()));
  }

  async close(): Promise<void> {}

  private checked(offsetBytes: number, lengthBytes: number): Range {
    const error = rangeError(this.sizeBytes, offsetBytes, lengthBytes);
    if (error) throw error;
    return { offsetBytes, lengthBytes };
  }

  private async writeGathered(): Promise<void> {
    const { reads, writes } = this.layout.write(this.gathering?.ranges ?? []);
    this.gathering = undefined;
    await this.send(reads);
    await this.send(writes);
  }

  private send(requests: readonly MemberRequest[]): Promise<unknown> {
    return Promise.all(
      requests.map((request) => {
        this.options.onMemberRequest?.(request);
        return this.members[request.disk].occupy(request.offsetBytes, request.lengthBytes, request.isWrite);
      }),
    );
  }
}
