import { type Dependency, noticeOf } from './dependencies.js';
import type { NodeRuntime } from './node-runtime.js';

/** Code that is compiled into one of the npm packages, and that its own licence file does not name. */
const COMPILED_IN: Record<string, string> = {
  'better-sqlite3': 'It includes SQLite, which is in the public domain.',
  highs: 'It includes the HiGHS solver, by the HiGHS team, which is also under the MIT licence.',
};

/** The terms of everything that the packages bundle. */
export function notices(node: NodeRuntime, dependencies: readonly Dependency[]): string {
  const section = (title: string, ...paragraphs: (string | undefined)[]): string =>
    [`${title}\n${'='.repeat(title.length)}`, ...paragraphs].filter(Boolean).join('\n\n');
  const sections = [
    section(
      'Thermocline',
      'No licence has been chosen for Thermocline itself, and this file grants none.',
      'The package bundles the following software, each under its own terms.',
    ),
    section(`Node.js ${node.version}`, node.licence.trim()),
    ...dependencies.map((one) =>
      section(`${one.name} ${one.version} (${one.licence})`, COMPILED_IN[one.name], noticeOf(one)),
    ),
  ];
  return `${sections.join('\n\n\n')}\n`;
}
