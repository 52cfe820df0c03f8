import { US } from './benchmark.js';
import { formatFigure, type StoredRow } from './report.js';

const WIDTH = 760;
const MARGIN = 16;
const BARS_AT = 220;
const LONGEST_BAR = 450;
const LINE = 20;

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x}" y="${y}" ${attributes}>${content.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`;
}

/**
 * A panel of bars for each charted row, from zero and each on its own scale. A line spans the rounds' results. The
 * white ground suits dark pages too.
 */
export function chartOf(rows: readonly StoredRow[]): string {
  const shapes: string[] = [];
  let y = 0;
  for (const { measure, unit, results } of rows.filter((row) => row.charted)) {
    y += 1.5 * LINE;
    shapes.push(text(MARGIN, y - 6, `${measure} (${unit})`, 'font-weight="bold"'));
    const largest = Math.max(...results.flatMap(({ median, samples }) => samples ?? median));
    const lengthOf = (value: number): number => Math.max(1, Math.round((LONGEST_BAR * value) / largest));
    for (const { name, median, samples = [median] } of results) {
      y += LINE;
      const [least, most] = [Math.min(...samples), Math.max(...samples)].map((value) => BARS_AT + lengthOf(value));
      const colour = name.startsWith(US) ? '#1769aa' : '#9aa5b1';
      shapes.push(
        text(BARS_AT - 8, y - 6, name, 'text-anchor="end"'),
        `<rect x="${BARS_AT}" y="${y - 18}" width="${lengthOf(median)}" height="16" fill="${colour}"/>`,
        ...(most > least ? [`<path d="M${least} ${y - 10}H${most}" stroke="#1f2933" stroke-width="2"/>`] : []),
        text(most + 6, y - 6, formatFigure(median)),
      );
    }
  }
  const size = `width="${WIDTH}" height="${y + MARGIN}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} viewBox="0 0 ${WIDTH} ${y + MARGIN}" font-family="sans-serif" font-size="13" fill="#1f2933">`,
    '<title>Benchmark medians, with the spread of the rounds: longer bars are better</title>',
    `<rect ${size} fill="#fff"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
