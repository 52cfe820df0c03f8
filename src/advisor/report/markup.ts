/** Text that is already HTML. */
export class Markup {
  constructor(readonly text: string) {}
}

type Content = Markup | string | number | undefined | readonly Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.text;
  if (typeof content === 'object') return content.map(render).join('');
  if (typeof content === 'number') return String(Number(content.toFixed(1)));
  return (content ?? '').replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

/** A template in which every value that is not itself markup is escaped. */
export function html(fixed: TemplateStringsArray, ...values: Content[]): Markup {
  return new Markup(fixed.reduce((text, piece, index) => text + render(values[index - 1]) + piece));
}
