import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { gzipSync } from 'node:zlib';
import { UserError } from '../src/base/errors.js';
import { packagePath } from '../src/base/files/package-path.js';
import { createProgram } from '../src/cli/program.js';
import { bashCompletion } from './completion.js';
import { copyDependency, type Dependency, runtimeDependencies } from './dependencies.js';
import { manPage } from './man-page.js';
import type { NodeRuntime } from './node-runtime.js';
import { notices } from './notices.js';
import type { Release } from './release.js';
import { filesUnder, run, writeFile } from './tools.js';

/** Laid out like a checkout, so that `packagePath` finds the same files. */
export const HOME = 'usr/lib/thermocline';
const SHARE = 'usr/share/thermocline';
export const DOCS = 'usr/share/doc/thermocline';
const SQLITE = 'node_modules/better-sqlite3';
const SQLITE_ADDON = 'build/Release/better_sqlite3.node';
const NATIVE = 'build/Release';

/** The files of `deploy/` that systemd and udev read, and where they look for them. */
const SYSTEM_FILES: [RegExp, string][] = [
  [/^systemd\/[^/]+\.(service|socket|target|slice|timer)$/, 'usr/lib/systemd/system'],
  [/^udev\/[^/]+\.rules$/, 'usr/lib/udev/rules.d'],
];

/** A tree of files, laid out as on the host. */
export interface Staged {
  readonly root: string;
  readonly node: NodeRuntime;
  readonly dependencies: readonly Dependency[];
  /** The paths of the compiled files in it. */
  readonly binaries: readonly string[];
}

function link(root: string, path: string, target: string): void {
  mkdirSync(dirname(join(root, path)), { recursive: true });
  symlinkSync(relative(dirname(path), target), join(root, path));
}

/** better-sqlite3 is compiled for one major version of Node.js, so another one needs a build of its own. */
function sqliteAddonFor(node: NodeRuntime, work: string): string {
  const installed = packagePath(`${SQLITE}/${SQLITE_ADDON}`);
  if (spawnSync(node.executable, ['--eval', 'require(process.argv[1])', installed]).status === 0) return installed;
  console.error(`Compiling SQLite for Node.js ${node.version}, which takes a few minutes.`);
  const folder = join(work, 'sqlite');
  cpSync(packagePath(SQLITE), folder, { recursive: true });
  run('node-gyp', ['rebuild', '--release', '--jobs=max'], {
    cwd: folder,
    env: { ...process.env, npm_config_nodedir: node.prefix },
  });
  return join(folder, SQLITE_ADDON);
}

/** Returns their paths. */
function stageBinaries(root: string, node: NodeRuntime): string[] {
  if (!existsSync(packagePath(`${NATIVE}/thermocline.node`))) {
    throw new UserError('The native addon is not built.', 'Run `npm run install`.');
  }
  const ours = readdirSync(packagePath(NATIVE), { withFileTypes: true }).filter((entry) => entry.isFile());
  const sources = {
    'bin/node': node.executable,
    [`${SQLITE}/${SQLITE_ADDON}`]: sqliteAddonFor(node, dirname(root)),
    ...Object.fromEntries(ours.map(({ name }) => [`${NATIVE}/${name}`, packagePath(`${NATIVE}/${name}`)])),
  };
  return Object.entries(sources).map(([file, source]) => {
    const target = join(root, HOME, file);
    mkdirSync(dirname(target), { recursive: true });
    run('strip', ['--strip-unneeded', '--remove-section=.comment', '-o', target, source]);
    return target;
  });
}

function stageCode(root: string, dependencies: readonly Dependency[]): void {
  const home = join(root, HOME);
  // Going by the sources leaves out what an older build left in dist/.
  for (const source of filesUnder(packagePath('src')).filter((file) => /(?<!\.d)\.ts$/.test(file))) {
    const file = `dist/${source.replace(/\.ts$/, '.js')}`;
    const code = readFileSync(packagePath(file), 'utf8');
    writeFile(join(home, file), code.replace(/^#!.*/, `#!/${HOME}/bin/node`));
  }
  const { name, version, description, type } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  writeFile(join(home, 'package.json'), `${JSON.stringify({ name, version, description, type }, null, 2)}\n`);
  for (const dependency of dependencies) copyDependency(dependency, home);
  link(root, 'usr/bin/thermocline', `${HOME}/dist/cli.js`);
}

function stageDeployment(root: string): void {
  for (const file of filesUnder(packagePath('deploy'))) {
    if (basename(file) === 'Containerfile' || file.includes('.test.')) continue;
    // An older copy in /usr/local/bin must not take the place of the package's command.
    const text = readFileSync(packagePath(`deploy/${file}`), 'utf8')
      .replaceAll('/usr/bin/env thermocline', '/usr/bin/thermocline')
      .replace(/^#!\/usr\/bin\/env bash/, '#!/bin/bash');
    writeFile(join(root, SHARE, file), text);
    const [, folder] = SYSTEM_FILES.find(([pattern]) => pattern.test(file)) ?? [];
    if (folder) writeFile(join(root, folder, basename(file)), text);
  }
  cpSync(packagePath('config'), join(root, SHARE, 'config'), { recursive: true });
  link(root, `${HOME}/deploy`, SHARE);
  link(root, `${HOME}/config`, `${SHARE}/config`);
}

async function stageManual(root: string, release: Release): Promise<void> {
  for (const path of ['README.md', 'docs']) cpSync(packagePath(path), join(root, DOCS, path), { recursive: true });
  const program = await createProgram('');
  writeFile(join(root, 'usr/share/man/man8/thermocline.8.gz'), gzipSync(manPage(program, release), { level: 9 }));
  writeFile(join(root, 'usr/share/bash-completion/completions/thermocline'), bashCompletion(program));
}

/** The checkout's modes depend on the umask of whoever cloned it, and npm's on each package's author. */
function setModes(root: string, binaries: readonly string[]): void {
  run('chmod', ['--recursive', 'a-xs,u=rwX,go=rX', root]);
  const scripts = [`${HOME}/dist/cli.js`, ...filesUnder(root, SHARE)]
    .map((file) => join(root, file))
    .filter((path) => readFileSync(path, 'utf8').startsWith('#!'));
  for (const path of [...scripts, ...binaries.filter((one) => !one.endsWith('.node'))]) chmodSync(path, 0o755);
}

/** Writes under `root` the files that both packages install. */
export async function stage(root: string, release: Release, node: NodeRuntime): Promise<Staged> {
  const dependencies = runtimeDependencies();
  const binaries = stageBinaries(root, node);
  stageCode(root, dependencies);
  stageDeployment(root);
  await stageManual(root, release);
  writeFile(join(root, DOCS, 'copyright'), notices(node, dependencies));
  setModes(root, binaries);
  return { root, node, dependencies, binaries };
}
