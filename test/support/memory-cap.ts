import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { eventually } from './run.js';

const ROOT = '/sys/fs/cgroup';

/** The new group goes under this process's own where the kernel allows, so that outer limits still hold. */
function findParent() {
  const membership = readFileSync('/proc/self/cgroup', 'utf8');
  const version1 = /^\d+:memory:(.*)$/m.exec(membership);
  if (version1) {
    const own = join(ROOT, 'memory', version1[1]);
    // A container sees its own group as the root.
    return { parent: existsSync(own) ? own : join(ROOT, 'memory'), limitFile: 'memory.limit_in_bytes' };
  }
  // In version 2, a group that holds processes cannot hand a controller down.
  let parent = join(ROOT, /^0::(.*)$/m.exec(membership)?.[1] ?? '/');
  while (!/\bmemory\b/.test(readFileSync(join(parent, 'cgroup.subtree_control'), 'utf8'))) parent = dirname(parent);
  return { parent, limitFile: 'memory.max' };
}

/** A memory cgroup of its own, which bounds a database's page cache so that its reads reach the device. Needs root. */
export function createMemoryCap(limitBytes: number) {
  const { parent, limitFile } = findParent();
  const group = join(parent, `thermocline-${randomUUID()}`);
  mkdirSync(group);
  writeFileSync(join(group, limitFile), String(limitBytes));
  return {
    /** The command that joins the group and then becomes `command`. */
    wrap: (command: string[]) => ['sh', '-c', 'echo $$ >"$0" && exec "$@"', join(group, 'cgroup.procs'), ...command],
    remove: () =>
      eventually(`${group} to empty`, () => {
        rmdirSync(group);
        return true;
      }),
  };
}
