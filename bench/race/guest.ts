import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { packagePath } from '../../src/base/files/package-path.js';
import { eventually, runTool } from '../../test/support/run.js';
import type { Session } from '../harness/benchmark.js';
import { EXPORT } from '../harness/peers.js';
import { tethered } from '../harness/tethered.js';

/** QEMU's NBD client keeps no more in flight, so nobody's disk may choose among more. */
export const QUEUE_DEPTH = 16;
/** What the kernel can go without, as every instruction is dear under emulation. */
const THRIFT = [
  'mitigations=off init_on_alloc=0 hardened_usercopy=off randomize_kstack_offset=off security=none audit=0 psi=0',
  'nohz=off highres=off tsc=reliable nowatchdog cgroup_disable=memory,cpu,io cryptomgr.notests',
  'initcall_blacklist=tracer_init_tracefs,ftrace_check_for_weak_functions,init_kprobe_trace',
];
const ANSWER_LIMIT_MS = 180_000;
const END_OF_ANSWER = /exit status (\d+)\r?\n/;

export interface GuestImage {
  readonly folder: string;
  readonly kernel: string;
  readonly accelerator: string;
}

export async function buildGuestImage(folder: string): Promise<GuestImage> {
  const [kernel, accelerator] = (await runTool(packagePath('scripts/kernel-race'), [folder])).split('\n');
  return { folder, kernel, accelerator };
}

/** An NBD export. Without a write cache the guest sends it no flushes, as befits the modelled disk. */
export type Drive = { readonly socket: string; readonly writeCache: boolean } | { readonly file: string };

const quoted = (path: string): string => path.replaceAll(',', ',,');

function driveFlags(drive: Drive, index: number): string[] {
  const source =
    'file' in drive
      ? `file.filename=${quoted(drive.file)},cache=none,aio=native`
      : `file.driver=nbd,file.server.type=unix,file.server.path=${quoted(drive.socket)},file.export=${EXPORT}`;
  const writeCache = 'file' in drive || drive.writeCache ? 'on' : 'off';
  return [
    ...['-drive', `if=none,id=drive${index},format=raw,${source}`],
    ...['-device', `virtio-blk-pci,drive=drive${index},write-cache=${writeCache},werror=report,ioeventfd=off`],
  ];
}

/** Debian's kernel in QEMU, with its drives as /dev/vda and onwards. It holds the block layer and nothing else. */
export class Guest {
  private output = '';

  private constructor(
    private readonly qemu: ChildProcessWithoutNullStreams,
    /** Where the relay reaches `serve`. */
    readonly socket: string,
  ) {
    qemu.stdin.on('error', () => {});
    for (const stream of [qemu.stdout, qemu.stderr]) stream.on('data', (chunk) => (this.output += chunk));
  }

  static async start(session: Session, { folder, accelerator }: GuestImage, drives: Drive[]): Promise<Guest> {
    const socket = join(session.folder, 'guest.sock');
    const [file, ...args] = tethered([
      ...['qemu-system-x86_64', '-accel', accelerator, '-cpu', accelerator === 'kvm' ? 'host' : 'Nehalem', '-m', '256'],
      ...['-nodefaults', '-display', 'none', '-serial', 'stdio', '-no-reboot'],
      ...['-kernel', join(folder, 'vmlinuz'), '-initrd', join(folder, 'initramfs.img')],
      ...['-append', `console=ttyS0 loglevel=3 panic=-1 ${THRIFT.join(' ')}`],
      ...['-chardev', `socket,id=relay,path=${quoted(socket)},server=on,wait=off`],
      ...['-device', 'virtio-serial-pci,max_ports=2,ioeventfd=off', '-device', 'virtserialport,chardev=relay'],
      ...drives.flatMap(driveFlags),
    ]);
    const qemu = spawn(file, args);
    const closed = once(qemu, 'close');
    session.cleanup.add(() => {
      qemu.kill('SIGKILL');
      return closed;
    });
    const guest = new Guest(qemu, socket);
    await guest.answer('booting');
    await guest.run(
      'modprobe -a virtio_pci virtio_console',
      `modprobe virtio_blk queue_depth=${QUEUE_DEPTH}`,
      'for queue in /sys/block/vd*/queue; do cd $queue',
      'echo none >scheduler; echo 0 >rotational; echo 0 >iostats; echo 0 >wbt_lat_usec; done',
    );
    return guest;
  }

  get pid(): number {
    return this.qemu.pid;
  }

  /** Runs shell commands until one fails, and returns what they printed. */
  run(...commands: string[]): Promise<string> {
    const line = commands.join('; ');
    this.qemu.stdin.write(`${line}\n`);
    return this.answer(line);
  }

  /** The relay must have connected. */
  async serve(devices: string): Promise<void> {
    await this.run(`serve /dev/vport*p1 ${devices}`);
  }

  private async answer(what: string): Promise<string> {
    const hasEnded = (): boolean => (this.qemu.exitCode ?? this.qemu.signalCode) !== null;
    await eventually('the guest', () => END_OF_ANSWER.test(this.output) || hasEnded(), ANSWER_LIMIT_MS).catch(() => {});
    const [text, status] = this.output.split(END_OF_ANSWER);
    this.output = '';
    if (status !== '0') throw new Error(`the guest failed at ${what}:\n${text.slice(-4000)}`);
    return text.trim();
  }
}
