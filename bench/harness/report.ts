import { type Comparison, median, type Row } from './benchmark.js';

export function formatFigure(value: number): string {
  return value.toLocaleString(
    'en-US',
    Math.abs(value) < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 },
  );
}

function judge(row: Row, { of, to, atLeast, atMost }: Comparison): { value: number; met?: boolean } {
  const value = median(row.samples[of]) / (to ? median(row.samples[to]) : 1);
  if (atLeast === undefined && atMost === undefined) return { value };
  return { value, met: value >= (atLeast ?? value) && value <= (atMost ?? value) };
}

/** A row as results.json holds it. */
export interface StoredRow extends Pick<Row, 'measure' | 'unit' | 'charted'> {
  readonly results: readonly { readonly name: string; readonly median: number; readonly samples?: number[] }[];
  readonly comparisons?: readonly object[];
}

export function rowAsJson(row: Row): StoredRow {
  return {
    measure: row.measure,
    unit: row.unit,
    charted: row.charted,
    results: Object.entries(row.samples).map(([name, samples]) => ({ name, median: median(samples), samples })),
    comparisons: (row.comparisons ?? []).map((comparison) => {
      const { of, to, atLeast, atMost } = comparison;
      return { of, to, at_least: atLeast, at_most: atMost, ...judge(row, comparison) };
    }),
  };
}

function comparisonAsText(row: Row, comparison: Comparison): string {
  const { of, to, atLeast, atMost } = comparison;
  const { value, met } = judge(row, comparison);
  const unit = to ? '×' : ` ${row.unit}`;
  const bound = atLeast === undefined ? `at most ${atMost}` : `at least ${atLeast}`;
  const verdict = met === undefined ? '' : ` (target: ${bound}${unit}) ${met ? 'met' : 'MISSED'}`;
  return `  => ${to ? `${of} / ${to}` : of}: ${formatFigure(value)}${unit}${verdict}`;
}

export function rowAsText(row: Row): string {
  const results = Object.entries(row.samples).map(([name, samples]) => {
    const [least, most] = [Math.min(...samples), Math.max(...samples)].map(formatFigure);
    const spread = samples.length > 1 ? `   ${least} to ${most}` : '';
    return `  ${name.padEnd(36)}${formatFigure(median(samples)).padStart(12)}${spread}`;
  });
  const comparisons = (row.comparisons ?? []).map((comparison) => comparisonAsText(row, comparison));
  return [`${row.measure} (${row.unit})`, ...results, ...comparisons, ''].join('\n');
}
