import { createHash } from 'node:crypto';
import { lstatSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { KIB } from '../src/base/units.js';
import type { NodeRuntime } from './node-runtime.js';
import { DESCRIPTION, type Release, SUMMARY, toolEnvironment } from './release.js';
import { DOCS, type Staged } from './stage.js';
import { filesUnder, fillTemplate, run, writeFile } from './tools.js';

const MAINTAINER_SCRIPTS = ['postinst', 'prerm', 'postrm'];

/** The packages, with their oldest versions, that hold the symbols which the binaries use. */
function libraryDependencies(binaries: readonly string[], work: string): string {
  // dpkg-shlibdeps only runs in a source package.
  writeFile(join(work, 'debian/control'), '');
  const answer = run('dpkg-shlibdeps', ['-O', ...binaries], { cwd: work });
  return answer.replace('shlibs:Depends=', '');
}

function changelog({ version, revision, maintainer, date }: Release, node: NodeRuntime): string {
  return fillTemplate('deb/changelog', {
    VERSION: version,
    REVISION: revision,
    NODE_VERSION: node.version,
    MAINTAINER: maintainer,
    DATE: date.toUTCString().replace('GMT', '+0000'),
  });
}

/** Packs the staged files, and returns the path of the .deb in `work`. */
export function buildDeb(staged: Staged, release: Release, work: string): string {
  const root = join(work, 'deb');
  run('cp', ['--archive', '--link', staged.root, root]);
  writeFile(join(root, DOCS, 'changelog.Debian.gz'), gzipSync(changelog(release, staged.node), { level: 9 }));
  writeFile(join(root, 'usr/share/lintian/overrides/thermocline'), fillTemplate('deb/lintian-overrides'));

  const files = filesUnder(root).filter((file) => lstatSync(join(root, file)).isFile());
  const checksumOf = (file: string): string =>
    createHash('md5')
      .update(readFileSync(join(root, file)))
      .digest('hex');
  const installedKib = files.reduce((sum, file) => sum + Math.ceil(lstatSync(join(root, file)).size / KIB), 0);
  const version = `${release.version}-${release.revision}`;
  const architecture = run('dpkg', ['--print-architecture']);
  const control = fillTemplate('deb/control', {
    VERSION: version,
    ARCHITECTURE: architecture,
    MAINTAINER: release.maintainer,
    INSTALLED_KIB: String(installedKib),
    LIBRARIES: libraryDependencies(staged.binaries, work),
    DESCRIPTION: [SUMMARY, ...DESCRIPTION].join('\n '),
  });
  writeFile(join(root, 'DEBIAN/control'), control);
  writeFile(join(root, 'DEBIAN/md5sums'), files.map((file) => `${checksumOf(file)}  ${file}\n`).join(''));
  for (const name of MAINTAINER_SCRIPTS) writeFile(join(root, 'DEBIAN', name), fillTemplate(`deb/${name}`), 0o755);

  const path = join(work, `thermocline_${version}_${architecture}.deb`);
  const flags = ['--root-owner-group', `-Z${release.compression}`];
  run('dpkg-deb', [...flags, '--build', root, path], { env: toolEnvironment(release) });
  return path;
}
