import { IndexLists } from '../base/structures/index-list.js';
import { LOWEST_PRIORITY, NO_PRIORITY, WRITE_BUFFER } from './hint.js';
import type { Access, PolicyContext, SsdPolicy } from './policy.js';
import { isLastRead, isScan } from './shared/scan.js';

const HIGHEST_PRIORITY = 1;
const UNHINTED_PRIORITY = 4;
/** The paper's b. */
const WRITE_BUFFER_SHARE = 0.1;

function numberedPriority({ hint }: Access): number {
  if (hint.priority !== NO_PRIORITY) return Math.min(hint.priority, LOWEST_PRIORITY);
  return hint.kind === 'temporary' ? HIGHEST_PRIORITY : UNHINTED_PRIORITY;
}

/** hStorage-DB's priority groups: an LRU queue for each priority, with selective allocation and eviction. */
export class PriorityGroups implements SsdPolicy {
  /** Numbered by priority. */
  private readonly groups: IndexLists;

  constructor(private readonly context: PolicyContext) {
    this.groups = new IndexLists(context.entries, WRITE_BUFFER + 1);
  }

  /** A random read moves the block to its own group. A scan changes nothing (rule 1). */
  hit(entry: number, access: Access): void {
    if (isScan(access)) return;
    this.groups.pushNewest(entry, access.cause === 'write' ? this.groups.listOf(entry) : numberedPriority(access));
  }

  admit(access: Access, full: boolean): boolean {
    if (access.cause === 'write') return true;
    if (isScan(access) || isLastRead(access)) return false;
    const victims = this.victimGroup();
    return !full || victims >= numberedPriority(access);
  }

  insert(entry: number, access: Access): void {
    const isUpdate = access.cause === 'write' && numberedPriority(access) !== HIGHEST_PRIORITY;
    this.groups.pushNewest(entry, isUpdate ? WRITE_BUFFER : numberedPriority(access));
  }

  evict(): number {
    return this.groups.popOldest(this.victimGroup());
  }

  remove(entry: number): void {
    this.groups.remove(entry);
  }

  /** Updates win space from every priority until they pass their share (rule 4). */
  private victimGroup(): number {
    if (this.groups.size(WRITE_BUFFER) > this.context.capacity * WRITE_BUFFER_SHARE) return WRITE_BUFFER;
    for (let priority = LOWEST_PRIORITY; priority >= HIGHEST_PRIORITY; priority--) {
      if (this.groups.size(priority) > 0) return priority;
    }
    return WRITE_BUFFER;
  }
}
