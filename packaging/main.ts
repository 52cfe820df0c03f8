// `npm run package`: writes a .deb and an .rpm that need no Node.js, npm or compiler on the host.
import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { UserError } from '../src/base/errors.js';
import { packagePath } from '../src/base/files/package-path.js';
import { buildDeb } from './deb.js';
import { inspectNode } from './node-runtime.js';
import { COMPRESSIONS, type Release } from './release.js';
import { buildRpm } from './rpm.js';
import { smokeTest } from './smoke-test.js';
import { stage } from './stage.js';
import { run } from './tools.js';

const FORMATS = {
  deb: { build: buildDeb, tools: ['dpkg-deb', 'dpkg-shlibdeps'] },
  rpm: { build: buildRpm, tools: ['rpmbuild'] },
};

interface Options extends Pick<Release, 'revision' | 'maintainer' | 'compression'> {
  readonly format?: keyof typeof FORMATS;
  readonly node?: string;
  readonly output?: string;
}

function matching(pattern: RegExp, expected: string): (value: string) => string {
  return (value) => {
    if (!pattern.test(value)) throw new InvalidArgumentError(`Give ${expected}.`);
    return value;
  };
}

/** SOURCE_DATE_EPOCH, or the time of the last commit, or outside git that of package.json. */
function sourceDate(): Date {
  const committed = spawnSync('git', ['log', '-1', '--format=%ct'], { cwd: packagePath(''), encoding: 'utf8' }).stdout;
  const seconds = process.env.SOURCE_DATE_EPOCH || committed || statSync(packagePath('package.json')).mtimeMs / 1000;
  if (!(Number(seconds) >= 0)) throw new UserError('SOURCE_DATE_EPOCH is not a number of seconds.', 'Unset it.');
  return new Date(Math.floor(Number(seconds)) * 1000);
}

function checkTools(format: keyof typeof FORMATS): void {
  try {
    for (const tool of FORMATS[format].tools) run(tool, ['--version']);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    throw new UserError(error.problem, `${error.remedy} Or build only the other package, with --format.`);
  }
}

async function build(options: Options): Promise<void> {
  const { version, engines } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  const formats = options.format ? [options.format] : (['deb', 'rpm'] as const);
  for (const format of formats) checkTools(format);
  // npm runs scripts in the checkout, and a relative path means the folder in which it was typed.
  const asTyped = (path: string): string => resolve(process.env.INIT_CWD ?? '', path);
  const node = inspectNode(options.node ? asTyped(options.node) : process.execPath, engines.node.replace('>=', ''));
  const output = options.output ? asTyped(options.output) : packagePath('release');
  const release: Release = { ...options, version, date: sourceDate() };

  process.umask(0o022);
  mkdirSync(output, { recursive: true });
  const work = mkdtempSync(join(tmpdir(), 'thermocline-package-'));
  try {
    const staged = await stage(join(work, 'root'), release, node);
    smokeTest(staged, join(work, 'smoke'));
    for (const format of formats) {
      const built = FORMATS[format].build(staged, release, work);
      const path = join(output, basename(built));
      // A build that is interrupted must not leave half a package under the right name.
      copyFileSync(built, `${path}.part`);
      renameSync(`${path}.part`, path);
      console.log(path);
    }
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

await new Command('npm run package --')
  .description('Writes a .deb and an .rpm, each with its own Node.js, and prints their paths.')
  .addOption(new Option('--format <format>', 'build only this one').choices(Object.keys(FORMATS)))
  .addOption(new Option('--compression <name>', '"none" is the quickest').choices(COMPRESSIONS).default('xz'))
  .option('--node <path>', 'the Node.js to bundle (default: the one that runs this)')
  .option('--revision <number>', 'raise it when you rebuild a version', matching(/^[1-9]\d*$/, 'a whole number'), '1')
  .option(
    '--maintainer <address>',
    'who answers for these packages',
    matching(/^[^<>\n]+ <[^<>\s]+@[^<>\s]+>$/, 'it as "NAME <ADDRESS>"'),
    'Unspecified <root@localhost>',
  )
  .option('--output <folder>', 'where the packages go (default: release)')
  .action(build)
  .parseAsync()
  .catch((error) => {
    if (!(error instanceof UserError)) throw error;
    console.error(`package: ${error.message}`);
    process.exitCode = 1;
  });
