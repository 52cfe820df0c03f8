import { answerOf } from '../../advisor/report/answer.js';
import type { Advice } from '../../advisor/report/report.js';
import type { Section } from '../../advisor/report/section.js';
import { sectionsOf } from '../../advisor/report/sections.js';
import { formatTable } from './terminal.js';

const LINE_COLUMNS = 100;
const MOST_ROWS = 10;

function wrapped(text: string, indent = ''): string {
  const lines: string[] = [];
  for (const word of text.split(' ')) {
    const last = lines.length - 1;
    if (last >= 0 && lines[last].length + word.length < LINE_COLUMNS) lines[last] += ` ${word}`;
    else lines.push(last < 0 ? word : indent + word);
  }
  return lines.join('\n');
}

function sectionText({ title, paragraphs = [], points, tables = [], code }: Section): string {
  const blocks = [
    ...paragraphs.map((paragraph) => wrapped(paragraph)),
    ...tables.map(({ rows, textColumns }) => formatTable(rows, textColumns)),
    points?.map((point) => wrapped(`- ${point}`, '  ')).join('\n'),
    code,
  ];
  return `${title}\n${'-'.repeat(title.length)}\n${blocks.filter(Boolean).join('\n\n')}`;
}

export function adviceText(advice: Advice): string {
  const answer = answerOf(advice).map((paragraph) => wrapped(paragraph));
  return [...answer, ...sectionsOf(advice, MOST_ROWS).map(sectionText)].join('\n\n');
}
