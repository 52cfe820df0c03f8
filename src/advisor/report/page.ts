import { answerOf } from './answer.js';
import { frontierChart, heatChart, policyChart } from './charts.js';
import { html, type Markup } from './markup.js';
import type { Advice, HeatMap } from './report.js';
import type { Section, Table } from './section.js';
import { sectionsOf } from './sections.js';
import { shown } from './wording.js';

const STYLE = html`
:root { color-scheme: light dark; --ink: #1b2733; --soft: #566573; --rule: #dbe2e8; --wash: #f2f6f9; --cool: #2a6f9e; --warm: #d1620a; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e4ebf1; --soft: #9fb0be; --rule: #33414d; --wash: #1c262e; --cool: #64aadb; --warm: #f59a4e; }
}
body { font: 16px/1.5 system-ui, sans-serif; color: var(--ink); max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; }
h2 { margin-top: 2.5rem; font-size: 1.25rem; }
header p, figcaption, th { color: var(--soft); }
#answer { background: var(--wash); border-left: 4px solid var(--warm); padding: 0.25rem 1.25rem; }
#answer p:first-child { font-size: 1.15rem; font-weight: 600; }
.scroll { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; width: 100%; font-size: 0.875rem; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.25rem 0.5rem; border-bottom: 1px solid var(--rule); text-align: left; }
.figure { text-align: right; white-space: nowrap; }
pre { background: var(--wash); padding: 1rem; overflow-x: auto; }
figure { margin: 1rem 0; }
figcaption { text-align: center; font-size: 0.875rem; }
svg { width: 100%; font-size: 13px; overflow: visible; }
text { fill: var(--soft); }
.grid { stroke: var(--rule); }
.line { fill: none; stroke: var(--cool); stroke-width: 2; }
.point { fill: var(--cool); }
.advised { fill: var(--warm); }
.frame { fill: var(--wash); }
.heat { shape-rendering: crispEdges; }
.heat0 { fill: #cfe3f0; } .heat1 { fill: #94c1de; } .heat2 { fill: #4f95c4; }
.heat3 { fill: #f4c56b; } .heat4 { fill: #e8832a; } .heat5 { fill: #b3300f; }
`;

/** Commands in fixed sentences stand between backticks. */
function paragraph(words: string): Markup {
  const pieces = words.split(/`(thermocline [a-z -]+)`/);
  return html`${pieces.map((piece, index) => (index % 2 === 1 ? html`<code>${piece}</code>` : piece))}`;
}

function table({ rows: [heading, ...rows], textColumns }: Table): Markup {
  const look = (column: number): string => (column < textColumns ? 'text' : 'figure');
  return html`<div class="scroll"><table>
<thead><tr>${heading.map((cell, column) => html`<th class="${look(column)}">${cell}</th>`)}</tr></thead>
<tbody>${rows.map((row) => html`<tr>${row.map((cell, column) => html`<td class="${look(column)}">${cell}</td>`)}</tr>\n`)}</tbody>
</table></div>`;
}

function section({ id, title, paragraphs, points, tables, code }: Section, charts: readonly Markup[] = []): Markup {
  return html`<section id="${id}"><h2>${title}</h2>
${paragraphs?.map((words) => html`<p>${paragraph(words)}</p>`)}${charts}${tables?.map(table)}
${points && html`<ul>${points.map((words) => html`<li>${paragraph(words)}</li>`)}</ul>`}${code && html`<pre>${code}</pre>`}
</section>`;
}

/** One page with no script, which loads nothing. */
export function pageOf(advice: Advice, heatMaps: readonly HeatMap[], traceName: string): string {
  const charts: Partial<Record<Section['id'], Markup[]>> = {
    frontier: [frontierChart(advice)],
    workload: heatMaps.map((map) => heatChart(map, advice.workload.duration_seconds)),
    policies: [policyChart(advice)],
  };
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Thermocline advice: ${shown(traceName)}</title><style>${STYLE}</style></head>
<body><header><h1>Thermocline advice</h1><p>${shown(traceName)}</p></header>
<main><section id="answer">${answerOf(advice).map((words) => html`<p>${words}</p>`)}</section>
${sectionsOf(advice, Infinity).map((part) => section(part, charts[part.id]))}</main></body></html>
`.text;
}
