import { formatSize, GIB, MIB, TIB } from '../../base/units.js';
import { html, type Markup } from './markup.js';
import type { Advice, HeatMap } from './report.js';
import { busyTime, duration, figure, shown } from './wording.js';

const WIDTH = 880;
const LEFT = 84;
const RIGHT = WIDTH - 40;
const TOP = 24;
const HEAT_LEVELS = 6;

function chart(name: string, label: string, height: number, content: Markup): Markup {
  return html`<svg class="${name}" role="img" aria-label="${label}" viewBox="0 0 ${WIDTH} ${height}">${content}</svg>`;
}

function text(x: number, y: number, anchor: 'start' | 'middle' | 'end', words: string): Markup {
  return html`<text x="${x}" y="${y}" text-anchor="${anchor}">${words}</text>`;
}

/** Round values from 0 to `most` or just past it. */
function ticksTo(most: number): number[] {
  const power = 10 ** Math.floor(Math.log10(most / 6));
  const step = ([1, 2, 5, 10].find((multiple) => multiple * power * 6 >= most) ?? 10) * power;
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
}

export function frontierChart({ frontier, uncached, recommended, knee_bytes }: Advice): Markup {
  const bottom = 300;
  const points = [{ cache_bytes: 0, hdd_seconds: uncached.hdd_seconds }, ...frontier];
  const largestBytes = Math.max(recommended.cache_bytes, frontier[frontier.length - 1].cache_bytes);
  const unitBytes = [TIB, GIB].find((bytes) => largestBytes >= 2 * bytes) ?? MIB;
  const sizes = ticksTo(largestBytes / unitBytes).map((tick) => tick * unitBytes);
  const times = ticksTo(Math.max(...points.map(({ hdd_seconds }) => hdd_seconds)));
  const x = (bytes: number): number => LEFT + ((RIGHT - LEFT) * bytes) / sizes[sizes.length - 1];
  const y = (seconds: number): number => bottom - ((bottom - TOP) * seconds) / times[times.length - 1];
  const unit = formatSize(unitBytes).slice(2);
  const knee = frontier.find(
    ({ cache_bytes }) =>
      cache_bytes === knee_bytes && cache_bytes !== recommended.cache_bytes && recommended.reason !== 'little_gain',
  );
  const [advisedX, advisedY] = [x(recommended.cache_bytes), y(recommended.hdd_seconds)];
  return chart(
    'frontier',
    'HDD time by size of SSD',
    bottom + 48,
    html`${times.map((seconds) => html`<path class="grid" d="M${LEFT} ${y(seconds)}H${RIGHT}"/>${text(LEFT - 8, y(seconds) + 4, 'end', busyTime(seconds))}`)}
${sizes.map((bytes) => text(x(bytes), bottom + 20, 'middle', figure(bytes / unitBytes)))}
${text((LEFT + RIGHT) / 2, bottom + 42, 'middle', `SSD, in ${unit}`)}${text(LEFT - 8, 10, 'end', 'HDD time')}
<polyline class="line" points="${points.map((point) => html`${x(point.cache_bytes)},${y(point.hdd_seconds)} `)}"/>
${points.map(
  ({ cache_bytes, hdd_seconds }) =>
    html`<circle class="point" r="4" cx="${x(cache_bytes)}" cy="${y(hdd_seconds)}"><title>${formatSize(cache_bytes)}: ${busyTime(hdd_seconds)}</title></circle>`,
)}
${knee && text(x(knee.cache_bytes), y(knee.hdd_seconds) + 20, 'middle', 'knee')}
<circle class="advised" r="7" cx="${advisedX}" cy="${advisedY}"/>
${text(advisedX, advisedY - 14, advisedX > RIGHT - 100 ? 'end' : 'start', `advised: ${formatSize(recommended.cache_bytes)}`)}`,
  );
}

export function policyChart({ policies, recommended }: Advice): Markup {
  const [left, rowHeight] = [190, 28];
  const longest = Math.max(...policies.map(({ hdd_seconds }) => hdd_seconds));
  const bars = policies.map(({ policy, mode, hdd_seconds }, row) => {
    const width = ((RIGHT - left - 40) * hdd_seconds) / longest;
    const top = row * rowHeight;
    const look = policy === recommended.policy && mode === recommended.mode ? 'advised' : 'point';
    return html`${text(left - 8, top + 18, 'end', mode === recommended.mode ? policy : `${policy}, ${mode}`)}
<rect class="${look}" x="${left}" y="${top + 4}" width="${width}" height="20"/>${text(left + width + 6, top + 18, 'start', busyTime(hdd_seconds))}`;
  });
  return chart('policies', 'HDD time by policy', policies.length * rowHeight, html`${bars}`);
}

/** Shades rise by equal factors, as in BORG's maps: a few places get most of the requests. */
export function heatChart(map: HeatMap, durationSeconds: number | null): Markup {
  const bottom = 264;
  const cellHeight = (bottom - TOP) / map.requests.length;
  const cellWidth = (RIGHT - LEFT) / map.requests[0].length;
  const most = Math.max(...map.requests.flat());
  const leastOf = Array.from({ length: HEAT_LEVELS }, (_, level) => Math.ceil(most ** (level / HEAT_LEVELS)));
  const cells = leastOf.map((): Markup[] => []);
  map.requests.forEach((counts, row) => {
    counts.forEach((count, column) => {
      const corner = html`${LEFT + column * cellWidth} ${bottom - (row + 1) * cellHeight}`;
      // Cells overlap a little, or rounding would show as a grid.
      cells[leastOf.findLastIndex((least) => count >= least)]?.push(
        html`M${corner}h${cellWidth + 0.1}v${cellHeight}h-${cellWidth + 0.1}z`,
      );
    });
  });
  const quarters = [0, 0.25, 0.5, 0.75, 1];
  const levels = [...leastOf.keys()].filter((level) => leastOf[level] !== leastOf[level + 1]);
  const legendX = (index: number): number => RIGHT - (levels.length - index) * 72;
  const legend = [
    text(legendX(0) - 8, 14, 'end', 'Requests in a cell:'),
    levels.map(
      (level, index) =>
        html`<rect class="heat${level}" x="${legendX(index)}" y="2" width="14" height="14"/>${text(legendX(index) + 18, 14, 'start', `${figure(leastOf[level])}+`)}`,
    ),
  ];
  const label = `Requests to ${shown(map.volume)} by offset and time`;
  return html`<figure>${chart(
    'heat',
    label,
    bottom + 48,
    html`<rect class="frame" x="${LEFT}" y="${TOP}" width="${RIGHT - LEFT}" height="${bottom - TOP}"/>
${cells.map((squares, level) => html`<path class="heat${level}" d="${squares}"/>`)}${legend}
${text(LEFT - 8, 10, 'end', 'Offset')}${text((LEFT + RIGHT) / 2, bottom + 42, 'middle', durationSeconds === null ? "Share of the trace's requests" : 'Time')}
${quarters.map((share) => [
  text(
    LEFT - 8,
    bottom + 4 - share * (bottom - TOP),
    'end',
    formatSize(map.start_bytes + share * (map.end_bytes - map.start_bytes)),
  ),
  text(
    LEFT + share * (RIGHT - LEFT),
    bottom + 20,
    'middle',
    durationSeconds === null ? `${100 * share}%` : duration(share * durationSeconds),
  ),
])}`,
  )}<figcaption>${label}</figcaption></figure>`;
}
