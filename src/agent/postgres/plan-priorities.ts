// Luo, Lee, Mesnier, Chen and Zhang, "hStorage-DB", rules 1, 2 and 5.

import { qualifiedName } from '../../hints/names.js';
import { LOWEST_PRIORITY } from '../../policies/hint.js';

/** A node of `EXPLAIN (VERBOSE, FORMAT JSON)`. */
export interface PlanNode {
  readonly 'Node Type': string;
  readonly Strategy?: string;
  readonly Schema?: string;
  readonly 'Relation Name'?: string;
  readonly 'Index Name'?: string;
  readonly Plans?: readonly PlanNode[];
}

export interface PlanAccess {
  readonly object: string;
  /** 0 is the deepest. Undefined for a sequential scan. */
  readonly level: number | undefined;
}

/** Priority 1 is kept for temporary data, and the last for what is only ever scanned. */
const RANDOM_PRIORITIES = { best: 2, worst: LOWEST_PRIORITY - 1 };
const RANDOM_SCANS = ['Index Scan', 'Index Only Scan', 'Bitmap Index Scan', 'Bitmap Heap Scan', 'Tid Scan'];

interface Operator {
  readonly node: PlanNode;
  /** A bitmap index scan names no schema: its index is in that of the heap scan above it. */
  readonly schema: string;
  readonly ancestors: readonly PlanNode[];
}

function operatorsOf(node: PlanNode, ancestors: readonly PlanNode[] = [], outerSchema = ''): Operator[] {
  const schema = node.Schema ?? outerSchema;
  const below = (node.Plans ?? []).flatMap((child) => operatorsOf(child, [...ancestors, node], schema));
  return [{ node, schema, ancestors }, ...below];
}

function isBlocking({ node }: Operator): boolean {
  return ['Hash', 'Sort'].includes(node['Node Type']) || node.Strategy === 'Hashed' || node.Strategy === 'Plain';
}

/** What a plan reads, and at which level. What waits for a blocking operator is counted as if that were level 0. */
export function accessesOf(database: string, plan: PlanNode): PlanAccess[] {
  const operators = operatorsOf(plan);
  const deepest = operators.reduce((most, { ancestors }) => Math.max(most, ancestors.length), 0);
  const blockers = operators.filter(isBlocking);
  return operators.flatMap(({ node, schema, ancestors }): PlanAccess[] => {
    const type = node['Node Type'];
    const names = [node['Index Name'], type === 'Index Only Scan' ? undefined : node['Relation Name']];
    const objects = names.filter((name) => name !== undefined).map((name) => qualifiedName(database, schema, name));
    if (type === 'Seq Scan') return objects.map((object) => ({ object, level: undefined }));
    if (!RANDOM_SCANS.includes(type)) return [];
    const floor = blockers
      .filter((blocker) => blocker.ancestors.length >= ancestors.length && !ancestors.includes(blocker.node))
      .reduce((least, blocker) => Math.min(least, blocker.ancestors.length), deepest);
    return objects.map((object) => ({ object, level: floor - ancestors.length }));
  });
}

/** Takes the accesses of all plans together. An object gets the priority of its lowest random access. */
export function prioritiesOf(accesses: readonly PlanAccess[]): Map<string, number> {
  const levels = accesses.flatMap(({ level }) => level ?? []);
  const low = levels.reduce((least, level) => Math.min(least, level), Number.POSITIVE_INFINITY);
  const gap = levels.reduce((most, level) => Math.max(most, level - low), 0);
  const { best, worst } = RANDOM_PRIORITIES;
  const span = worst - best;
  const priorityAt = (level: number): number =>
    best + (span >= gap ? level - low : Math.floor((span * (level - low)) / gap));
  const priorities = new Map<string, number>();
  for (const { object, level } of accesses) {
    const priority = level === undefined ? LOWEST_PRIORITY : priorityAt(level);
    priorities.set(object, Math.min(priority, priorities.get(object) ?? priority));
  }
  return priorities;
}
