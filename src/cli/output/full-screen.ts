import { cutToFit } from './terminal.js';

/** Gives the lines to show on a terminal of this width. */
export type Screen = (columns: number) => readonly string[];

const ENTER = '\x1b[?1049h\x1b[?25l\x1b[?7l';
const LEAVE = '\x1b[?7h\x1b[?25h\x1b[?1049l';
const QUIT_KEYS = ['q', 'Q', '\x03', '\x04'];

/** Takes over the terminal for `job`, and gives it back however that ends. `quit` aborts on q or Ctrl-C. */
export async function withFullScreen(
  job: (draw: (screen: Screen) => void, quit: AbortSignal) => Promise<void>,
): Promise<void> {
  const { stdin, stdout } = process;
  const quit = new AbortController();
  let shown: Screen = () => [];
  const draw = (screen = shown): void => {
    shown = screen;
    const columns = stdout.columns || 80;
    const lines = screen(columns).slice(0, (stdout.rows || 24) - 1);
    const body = lines.map((line) => `\x1b[2K${cutToFit(line, columns)}\n`);
    stdout.write(`\x1b[H${body.join('')}\x1b[J\x1b[2mq quits\x1b[0m`);
  };
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => quit.abort());
  if (stdin.isTTY) {
    stdin.setRawMode(true).on('data', (keys) => QUIT_KEYS.some((key) => keys.includes(key)) && quit.abort());
  }
  stdout.on('resize', draw).write(ENTER);
  try {
    await job(draw, quit.signal);
  } catch (error) {
    if (!quit.signal.aborted) throw error;
  } finally {
    stdout.off('resize', draw).write(LEAVE);
    if (stdin.isTTY) stdin.setRawMode(false).pause();
  }
}
