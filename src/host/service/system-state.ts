import { execFile } from 'node:child_process';

/** systemd's word for the whole machine, such as "starting", "running" or "stopping". Empty without systemd. */
export function systemState(): Promise<string> {
  return new Promise((resolve) => {
    // It exits with 1 in every state but "running".
    execFile('systemctl', ['is-system-running'], (_error, state) => resolve(state.trim()));
  });
}
