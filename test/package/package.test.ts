import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { packagePath } from '../../src/base/files/package-path.js';
import { TestDaemon } from '../support/daemon.js';
import { eventually, runTool } from '../support/run.js';
import { needs } from '../support/tools.js';

/**
 * Unpacks the tarball and links its declared dependencies, and no others. Nothing is compiled, so the addon is
 * absent. scripts/check-install does the real installs.
 */
async function unpackInto(project: string) {
  const packed = await runTool('npm', ['pack', '--ignore-scripts', '--pack-destination', project], {
    cwd: packagePath(''),
  });
  const root = join(project, 'node_modules/thermocline');
  mkdirSync(root, { recursive: true });
  await runTool('tar', ['-xf', join(project, packed.trim().split('\n').at(-1)), '-C', root, '--strip-components=1']);
  const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
  for (const name of Object.keys(manifest.dependencies)) {
    const link = join(project, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(packagePath(`node_modules/${name}`), link);
  }
  return { root, manifest };
}

test('the packed package is whole, and serves from outside the checkout', async (context) => {
  needs(context, 'npm', 'tar', 'qemu-io');
  const files = new TestDaemon();
  const { root, manifest } = await unpackInto(files.folder);
  const node = (...args) => runTool(process.execPath, args, { cwd: files.folder });

  const shipped = readdirSync(root, { recursive: true, encoding: 'utf8' });
  const needed = ['binding.gyp', 'native', 'README.md', 'deploy/systemd/thermocline.service'];
  expect(needed.filter((path) => !shipped.includes(path))).toEqual([]);
  expect(shipped.filter((path) => /^(test|src|build|bench)\b|tsbuildinfo/.test(path))).toEqual([]);

  // Commands load their modules lazily, so an undeclared dependency would otherwise show only in use.
  const packageName = /(?:^import .*?|import\(|url\)\()'((?:@[\w-]+\/)?[\w-]+)['/]/gm;
  const imports = shipped
    .filter((path) => path.endsWith('.js'))
    .flatMap((path) => [...readFileSync(join(root, path), 'utf8').matchAll(packageName)]);
  expect(new Set(imports.map(([, name]) => name))).toEqual(new Set(Object.keys(manifest.dependencies)));
  expect(await node('-e', 'import("thermocline").then((api) => console.log(Object.keys(api)))')).toContain('Client');

  const command = (name) => [join(root, manifest.bin.thermocline), name, '-c', files.configPath];
  await node(...command('init'));
  const daemon = spawn(process.execPath, command('serve'), { cwd: files.folder, stdio: 'ignore' });
  const exited = once(daemon, 'exit');
  onTestFinished(() => void daemon.kill('SIGKILL'));
  await eventually('the socket', () => existsSync(files.socket));
  await runTool('qemu-io', ['-f', 'raw', '-c', 'write -P 7 1M 8k', files.uri()]);
  expect(JSON.parse(await node(...command('status'), '--json'))).toMatchObject({ dirty_blocks: 2, io_path: 'workers' });
  await node(...command('drain'));
  daemon.kill('SIGTERM');
  expect(await exited).toEqual([0, null]);
  await runTool('qemu-io', ['-f', 'raw', '-c', 'read -P 7 1M 8k', files.volumePath()]);
});
