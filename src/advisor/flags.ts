import { UserError } from '../base/errors.js';
import { parseDurationMs, parseSize } from '../base/units.js';
import type { Mode } from '../cache/core/settings.js';

export type Budget = { readonly bytes: number } | { readonly money: number };

export interface Price {
  readonly amount: number;
  /** Its sign, if it was written with one. */
  readonly currency?: string;
}

export type ServiceLevel =
  | { readonly meanMs: number }
  /** Over no cache. */
  | { readonly speedUp: number }
  /** DOT's relative level: at least this share of the speed with everything on the SSD. */
  | { readonly shareOfBest: number };

/** What the command line says. */
export interface AdviceFlags {
  readonly budget?: Budget;
  readonly sla?: ServiceLevel;
  readonly price?: Price;
  readonly mode?: Mode;
  readonly memorySize?: number;
  readonly volumeProfile?: string;
  readonly cacheProfile?: string;
}

function numberBefore(text: string, suffix: string): number | undefined {
  const match = new RegExp(`^(\\d+(?:\\.\\d+)?|\\.\\d+)\\s*${suffix}$`, 'i').exec(text.trim());
  return match ? Number(match[1]) : undefined;
}

/** An amount of money, with or without a currency sign. */
function parseMoney(text: string): number | undefined {
  return numberBefore(text.trim().replace(/^\p{Sc}|\p{Sc}$/u, ''), '');
}

export function parsePrice(text: string): Price {
  const amount = parseMoney(text);
  if (amount) return { amount, currency: /\p{Sc}/u.exec(text)?.[0] };
  throw new UserError(`--price ${text} is not an amount above zero.`, 'Write what a GiB costs a month, such as 0.08.');
}

export function parseBudget(text: string): Budget {
  const money = parseMoney(text);
  if (money) return { money };
  const bytes = parseSize(text);
  if (bytes) return { bytes };
  throw new UserError(
    `--budget ${text} is neither a size nor an amount above zero.`,
    'Write the most SSD to use, such as 500GiB, or with --price the most to spend a month, such as 40.',
  );
}

export function parseServiceLevel(text: string): ServiceLevel {
  const meanMs = parseDurationMs(text) || (numberBefore(text, '[uµ]s') ?? 0) / 1000;
  if (meanMs) return { meanMs };
  const speedUp = numberBefore(text, '[x×]');
  if (speedUp) return { speedUp };
  const shareOfBest = numberBefore(text, '') ?? (numberBefore(text, '%') ?? 0) / 100;
  if (shareOfBest > 0 && shareOfBest <= 1) return { shareOfBest };
  throw new UserError(
    `--sla ${text} is not a service level.`,
    'Write a mean I/O time per request (2ms), a speed-up over no cache (3x), or a share of the best speed (50% or 0.5).',
  );
}
