import { join } from 'node:path';
import { DESCRIPTION, type Release, SUMMARY, toolEnvironment } from './release.js';
import type { Staged } from './stage.js';
import { filesUnder, fillTemplate, run, writeFile } from './tools.js';

const PAYLOADS: Record<Release['compression'], string> = { xz: 'w6T0.xzdio', gzip: 'w6.gzdio', none: 'w0.gzdio' };

/** A spec file expands macros after a percent sign, wherever it stands. */
function literal(text: string): string {
  return text.replaceAll('%', '%%');
}

/** Packs the staged files, and returns the path of the .rpm in `work`. */
export function buildRpm({ root, node, dependencies }: Staged, release: Release, work: string): string {
  const top = join(work, 'rpm');
  const licences = new Set(dependencies.map(({ licence }) => licence));
  // A version in a spec file cannot hold a hyphen.
  const bundled = [{ name: 'nodejs', version: node.version }]
    .concat(dependencies.map(({ name, version }) => ({ name: `npm(${name})`, version: version.replaceAll('-', '~') })))
    .map(({ name, version }) => `Provides: bundled(${name}) = ${version}`);
  const [weekday, day, month, year] = release.date.toUTCString().split(/,? /);
  const spec = fillTemplate('rpm/thermocline.spec', {
    VERSION: release.version,
    REVISION: release.revision,
    SUMMARY,
    DESCRIPTION: DESCRIPTION.join('\n'),
    LICENCES: [...licences].sort().join(' AND '),
    MAINTAINER: literal(release.maintainer),
    BUNDLED: bundled.join('\n'),
    NODE_VERSION: node.version,
    DATE: [weekday, month, day, year].join(' '),
    SYSTEM_FILES: filesUnder(root, 'usr/lib')
      .filter((file) => /^usr\/lib\/(systemd|udev)\//.test(file))
      .map((file) => `/${file}`)
      .join('\n'),
  });
  writeFile(join(top, 'thermocline.spec'), spec);
  const macros = {
    _topdir: top,
    _dbpath: join(top, 'db'),
    staged: root,
    _binary_payload: PAYLOADS[release.compression],
  };
  const flags = Object.entries(macros).flatMap(([name, value]) => ['--define', `${name} ${literal(value)}`]);
  run('rpmbuild', ['-bb', ...flags, join(top, 'thermocline.spec')], { env: toolEnvironment(release) });
  return join(top, 'RPMS', filesUnder(join(top, 'RPMS'))[0]);
}
