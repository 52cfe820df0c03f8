import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { pathToFileURL } from 'node:url';
import { onTestFinished } from 'vitest';
import { eventually } from './run.js';
import { findTool, scratchFolder } from './tools.js';

const FLAGS = [
  '--headless',
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--host-resolver-rules=MAP * ~NOTFOUND',
  '--remote-debugging-pipe',
];

/** Opens a file in headless Chromium, driven over the DevTools protocol, until the test ends. */
export async function openInChromium(path: string) {
  const sandbox = process.getuid?.() === 0 ? ['--no-sandbox'] : [];
  const browser = spawn(findTool('chromium'), [...FLAGS, ...sandbox, `--user-data-dir=${scratchFolder()}`], {
    stdio: ['ignore', 'ignore', 'ignore', 'pipe', 'pipe'],
  });
  const exited = once(browser, 'exit');
  const events = [];
  const waiting = new Map();
  let unread = '';
  browser.stdio[4].setEncoding('utf8').on('data', (chunk) => {
    const messages = (unread + chunk).split('\0');
    unread = messages.pop();
    for (const message of messages.map((text) => JSON.parse(text))) {
      if (message.id) waiting.get(message.id)(message);
      else events.push(message);
    }
  });
  const send = (method, params = {}, sessionId = undefined) =>
    new Promise((resolve, reject) => {
      const id = waiting.size + 1;
      waiting.set(id, ({ result, error }) => (error ? reject(new Error(error.message)) : resolve(result)));
      browser.stdio[3].write(`${JSON.stringify({ id, method, params, sessionId })}\0`);
    });
  onTestFinished(async () => {
    void send('Browser.close');
    await exited;
  });

  const { targetId } = await send('Target.createTarget', { url: 'about:blank' });
  const { sessionId } = await send('Target.attachToTarget', { targetId, flatten: true });
  for (const domain of ['Page', 'Network', 'Log']) await send(`${domain}.enable`, {}, sessionId);
  await send('Page.navigate', { url: pathToFileURL(path).href }, sessionId);
  const evaluate = async (script: () => unknown) =>
    (await send('Runtime.evaluate', { expression: `(${script})()`, returnByValue: true }, sessionId)).result.value;
  await eventually('the page', () =>
    evaluate(() => location.protocol === 'file:' && document.readyState === 'complete'),
  );
  const paramsOf = (method) => events.filter((event) => event.method === method).map(({ params }) => params);
  return {
    /** Runs a function in the page and returns its result. */
    evaluate,
    requestedUrls: () => paramsOf('Network.requestWillBeSent').map(({ request }) => request.url),
    complaints: () => paramsOf('Log.entryAdded').map(({ entry }) => entry.text),
  };
}
