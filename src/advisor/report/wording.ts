import { formatDuration } from '../../base/units.js';
import type { Actions, Advice } from './report.js';

export function percent(share: number | null): string {
  if (share === null) return '-';
  return share > 0 && share < 0.005 ? '<1%' : `${Math.round(100 * share)}%`;
}

/** Whole from 100 up, and to two or three digits below. */
export function figure(value: number | null): string {
  if (value === null) return '-';
  const digits = value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: value >= 10 ? 3 : 2 };
  return value.toLocaleString('en-US', digits);
}

export function money(amount: number, price: Advice['price']): string {
  return `${price?.currency ?? ''}${amount >= 0.1 || amount === 0 ? amount.toFixed(2) : figure(amount)}`;
}

/** What stands for a currency, where the price was given without one. */
export function priceBasis(price: NonNullable<Advice['price']>): string {
  return `at ${money(price.per_gib_month, price)} per GiB a month`;
}

/** Disk times are all in seconds, so that they compare at a glance. */
export function busyTime(seconds: number): string {
  return `${figure(seconds)} s`;
}

export function duration(seconds: number | null): string {
  return seconds === null ? '-' : formatDuration(1000 * seconds);
}

/** How `after` compares with `before`: "40% less". */
export function change(before: number, after: number): string {
  const share = before === 0 ? 0 : after / before - 1;
  if (Math.abs(share) < 0.005) return 'about the same';
  return `${percent(Math.abs(share))} ${share < 0 ? 'less' : 'more'}`;
}

/** A name from a trace, kept to one line. */
export function shown(name: string): string {
  return name.replace(/\p{Cc}/gu, '?');
}

export function stepsOf({ pin, cache, bypass }: Actions): string {
  const steps = [
    pin.length > 0 && `pin ${listOf(pin)}`,
    cache.length > 0 && `leave ${listOf(cache)} to the policy`,
    bypass.length > 0 && `let ${listOf(bypass)} bypass the SSD`,
  ];
  return steps.filter(Boolean).join('; ');
}

export function listOf(names: readonly string[]): string {
  return new Intl.ListFormat('en-GB').format(names.map(shown));
}
