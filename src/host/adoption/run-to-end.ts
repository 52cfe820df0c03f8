import { runTool } from '../attach/tools.js';

/** A tool that Ctrl-C or a lost terminal cut short could leave the database down. The command stops between steps. */
export function runToEnd(tool: Parameters<typeof runTool>[0], args: string[], remedy: string): Promise<string> {
  return runTool(tool, args, remedy, { detached: true });
}
