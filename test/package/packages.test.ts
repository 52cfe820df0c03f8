import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { expect, onTestFinished, test } from 'vitest';
import { bashCompletion } from '../../packaging/completion.js';
import { manPage } from '../../packaging/man-page.js';
import { inspectNode } from '../../packaging/node-runtime.js';
import { packagePath } from '../../src/base/files/package-path.js';
import { VERSION } from '../../src/base/system/version.js';
import { createProgram } from '../../src/cli/program.js';
import { TestDaemon } from '../support/daemon.js';
import { eventually, runTool } from '../support/run.js';
import { needs, scratchFolder } from '../support/tools.js';

const RELEASE = { version: VERSION, date: new Date(0) };

function buildPackages(...args: string[]): Promise<string> {
  const main = ['--import', './bench/harness/register.js', 'packaging/main.ts'];
  return runTool(process.execPath, [...main, ...args], { cwd: packagePath('') });
}

// scripts/package-test installs them, and runs their scripts under systemd.
test('the .deb and the .rpm hold the same product, which serves with no Node.js on the path', async (context) => {
  needs(context, 'dpkg-deb', 'dpkg-shlibdeps', 'rpmbuild', 'strip', 'qemu-io');
  try {
    inspectNode(process.execPath, '20');
  } catch (error) {
    // Such as conda's or Debian's, which are linked to libraries of their own.
    if (!error.problem?.includes('a database host may lack')) throw error;
    context.skip(error.problem);
  }
  const files = new TestDaemon();
  const root = files.path('root');
  const [deb, rpm] = (await buildPackages('--compression', 'none', '--output', files.folder)).trim().split('\n');
  await runTool('dpkg-deb', ['--extract', deb, root]);
  const queryRpm = (flag) => runTool('rpm', ['--dbpath', files.path('rpmdb'), '--query', '--package', flag, rpm]);

  expect(await runTool('dpkg-deb', ['--field', deb, 'Depends'])).toMatch(/^libc6 \(>= 2\.\d+\).*libzstd1/);
  expect(await queryRpm('--requires')).toMatch(/libc\.so\.6\(GLIBC_2\.28\).*libzstd/s);
  const inDeb = (await runTool('find', [root, '!', '-type', 'd', '-printf', '/%P\n'])).trim().split('\n');
  const inRpm = new Set((await queryRpm('--list')).split('\n'));
  expect(inDeb.filter((path) => !inRpm.has(path) && !/lintian|changelog\.Debian/.test(path))).toEqual([]);
  expect(inDeb.filter((path) => !path.startsWith('/usr/'))).toEqual([]);
  const text = (path) => readFileSync(join(root, path), 'utf8');
  expect(text('usr/lib/systemd/system/thermocline.service')).toContain('ExecStart=/usr/bin/thermocline serve');
  expect(text('usr/lib/thermocline/deploy/prometheus/alerts.yml')).toContain('alert:');
  expect(text('usr/share/doc/thermocline/copyright')).toMatch(
    /Node\.js is licensed.*^pgpass [^\n]*\n=+\n\nCopyright/ms,
  );

  const node = join(root, 'usr/lib/thermocline/bin/node');
  const command = (...args) => [join(root, 'usr/bin/thermocline'), ...args, '-c', files.configPath];
  const run = (...args) => runTool(node, command(...args), { env: {} });
  await run('init');
  const daemon = spawn(node, command('serve'), { env: {}, stdio: 'ignore' });
  const exited = once(daemon, 'exit');
  onTestFinished(() => void daemon.kill('SIGKILL'));
  await eventually('the socket', () => existsSync(files.socket));
  await runTool('qemu-io', ['-f', 'raw', '-c', 'write -P 7 1M 8k', files.uri()]);
  expect(JSON.parse(await run('status', '--json'))).toMatchObject({
    version: VERSION,
    dirty_blocks: 2,
    io_path: 'aio',
  });

  // An upgrade replaces the files under the daemon, which must not then mix the two versions.
  const manifest = 'usr/lib/thermocline/package.json';
  writeFileSync(join(root, manifest), text(manifest).replace(VERSION, '100.0.0'));
  expect(await run('status')).toMatch(`runs version ${VERSION}, but this command is version 100.0.0`);
  files.configure({ cache: { size: '32MiB' } });
  await expect(run('reload')).rejects.toThrow('Version 100.0.0 has been installed');
  daemon.kill('SIGTERM');
  expect(await exited).toEqual([0, null]);
});

test('the man page has every command and option, and shows any text as it is', async (context) => {
  needs(context, 'groff');
  const program = await createProgram('');
  const awkward = ".so /etc/passwd\n'quoted C:\\new ≤ 5 µs";
  program.addCommand(new Command('odd').description(awkward).helpGroup('Odd:'));
  const file = join(scratchFolder(), 'thermocline.8');
  writeFileSync(file, manPage(program, RELEASE));
  // Warnings would come out first.
  const page = await runTool('sh', ['-c', 'groff -ww -man -rLL=300n -Tutf8 -P-cbou "$0" 2>&1', file]);

  expect(page).toMatch(/^THERMOCLINE\(8\)/);
  expect(page).toMatch(/\.so \/etc\/passwd ['’]quoted C:\\new ≤ 5 [µμ]s/);
  expect(page).toMatch(/trace record .*Examples:.*thermocline simulate/s);
  const flags = program.commands.flatMap((command) => [
    ` ${command.name()} `,
    ...command.options.map((one) => one.flags),
  ]);
  expect(flags.filter((flag) => !page.includes(flag))).toEqual([]);
});

test('bash completes commands, options, their choices and the names of volumes', async (context) => {
  needs(context, 'bash');
  const { configPath, folder } = new TestDaemon({ volumes: { data: 512, wal: 512 } });
  writeFileSync(configPath, '\n[[volume]]\nname = "$(touch ran)"\n', { flag: 'a' });
  const file = join(folder, 'completion');
  writeFileSync(file, bashCompletion(await createProgram('')));
  const script = `. "$0"; COMP_WORDS=(thermocline "$@") COMP_CWORD=$#; _thermocline; echo "\${COMPREPLY[*]}"`;
  const complete = async (...words) => (await runTool('bash', ['-c', script, file, ...words], { cwd: folder })).trim();

  expect(await complete('dra')).toBe('drain');
  expect(await complete('status', '--j')).toBe('--json');
  expect(await complete('trace', 'r')).toBe('record');
  expect(await complete('trace', 'record', '--dur')).toBe('--duration');
  expect(await complete('detach', '-c', configPath, '')).toBe('data wal');
  expect(await complete('attach', '-c', configPath, '--mount-options', '')).toBe('');
  expect(await complete('scan', '--place', '=', 'da')).toBe('daemon');
  expect(await complete('$(touch ran)', '-c', configPath, '')).toContain('drain');
  expect(existsSync(join(folder, 'ran'))).toBe(false);
});
