import { Lru } from '../../policies/lru.js';
import type { Access, BlockRange, PolicyContext, RamPolicy, SsdPolicy } from '../../policies/policy.js';
import type { DisabledComponents } from './disabled-components.js';

type Call<A, B, C, Result> = (a: A, b: B, c: C) => Result;

/** Returns a wrapper that, when a call throws, switches to the fallback and makes the call again. */
function retrying(fallBack: (error: unknown) => void) {
  return <A = void, B = void, C = void, Result = void>(call: Call<A, B, C, Result>): Call<A, B, C, Result> =>
    (a: A, b: B, c: C): Result => {
      try {
        return call(a, b, c);
      } catch (error) {
        fallBack(error);
        return call(a, b, c);
      }
    };
}

function lruOf(entries: number, holds: (entry: number) => boolean): Lru {
  const lru = new Lru(entries);
  for (let entry = 0; entry < entries; entry++) if (holds(entry)) lru.insert(entry);
  return lru;
}

function checkedRange(range: BlockRange | undefined): BlockRange | undefined {
  if (!range || (Number.isInteger(range.key) && Number.isInteger(range.blocks))) return range;
  throw new RangeError('it asked to prefetch a range that is not whole blocks');
}

/** The policy, replaced by plain LRU over the same entries if it throws or gives an impossible answer. */
export function ssdPolicyWithFallback(
  first: SsdPolicy,
  { entries, holds }: PolicyContext,
  disabled: DisabledComponents,
): Required<SsdPolicy> {
  let policy = first;
  const guard = retrying((error) => {
    disabled.add('The SSD policy', error);
    policy = lruOf(entries, holds);
  });
  return {
    admitsOnDemotion: first.admitsOnDemotion ?? false,
    mustEvict: guard(() => policy.mustEvict?.() ?? false),
    observe: guard((access: Access) => policy.observe?.(access)),
    hit: guard((entry: number, access: Access, inRam: boolean) => policy.hit(entry, access, inRam)),
    miss: guard((key: number, access: Access, inRam: boolean) => policy.miss?.(key, access, inRam)),
    admit: guard((access: Access, full: boolean) => policy.admit(access, full)),
    insert: guard((entry: number, access: Access) => policy.insert(entry, access)),
    remove: guard((entry: number) => policy.remove(entry)),
    evict: guard(() => {
      const victim = policy.evict();
      if (victim !== -1 && !holds(victim)) throw new RangeError('it evicted a block that it does not hold');
      return victim;
    }),
    fetchAround: guard((access: Access) => checkedRange(policy.fetchAround?.(access))),
    worthOf: guard((entry: number) => policy.worthOf?.(entry) ?? 0),
    exportModel: guard(() => policy.exportModel?.()),
    importModel: guard((model: Float32Array) => policy.importModel?.(model)),
  };
}

/** The same for the RAM tier, whose policy is asked to evict only while every frame is in use. */
export function ramPolicyWithFallback(
  first: RamPolicy,
  { entries, holds }: Pick<PolicyContext, 'entries' | 'holds'>,
  disabled: DisabledComponents,
): RamPolicy {
  let policy = first;
  const guard = retrying((error) => {
    disabled.add('The RAM policy', error);
    policy = lruOf(entries, holds);
  });
  return {
    isCostAware: first.isCostAware,
    insert: guard((frame: number, onSsd: boolean, reloadMs: number) => policy.insert(frame, onSsd, reloadMs)),
    hit: guard((frame: number, onSsd: boolean, reloadMs: number) => policy.hit(frame, onSsd, reloadMs)),
    moved: guard((frame: number, onSsd: boolean, reloadMs: number) => policy.moved(frame, onSsd, reloadMs)),
    remove: guard((frame: number) => policy.remove(frame)),
    evict: guard(() => {
      const victim = policy.evict();
      if (!holds(victim)) throw new RangeError('it evicted a frame that is not in use');
      return victim;
    }),
  };
}
