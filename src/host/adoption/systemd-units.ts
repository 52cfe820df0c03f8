import { readAttribute } from '../../devices/local/sysfs.js';
import { runToEnd } from './run-to-end.js';

/** A unit's properties. A mount point stands for its mount unit. */
export async function propertiesOf<Name extends string>(unit: string, ...names: Name[]): Promise<Record<Name, string>> {
  const args = ['show', `--property=${names.join(',')}`, '--', unit];
  const lines = (await runToEnd('systemctl', args, 'Check that systemd is working.')).split('\n');
  const read = (name: Name): string => lines.find((line) => line.startsWith(`${name}=`))?.slice(name.length + 1) ?? '';
  return Object.fromEntries(names.map((name) => [name, read(name)])) as Record<Name, string>;
}

/** The system service that a process belongs to. A login session's or a container's process has none. */
export function serviceOf(pid: number): string | undefined {
  const groups = readAttribute(`/proc/${pid}/cgroup`) ?? '';
  return /^\d+:(?:name=systemd)?:\/(?!user\.slice)(?:[^/\n]+\.slice\/)*([^/\n]+\.service)(?:\/|$)/m.exec(groups)?.[1];
}

/** The running units that systemd stops along with these and does not start again, and those that would start these. */
export async function dependentsOf(units: readonly string[]): Promise<string[]> {
  const seen = new Set(units);
  const running: string[] = [];
  for (const unit of seen) {
    const relations = ['RequiredBy', 'BoundBy', 'ConsistsOf', 'TriggeredBy'] as const;
    const properties = await propertiesOf(unit, 'ActiveState', ...relations);
    if (properties.ActiveState !== 'active') continue;
    if (!units.includes(unit)) running.push(unit);
    for (const other of relations.flatMap((relation) => properties[relation].split(' '))) if (other) seen.add(other);
  }
  return running;
}
