import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packagePath } from '../../../src/base/files/package-path.js';
import { parseConfig } from '../../../src/config/load.js';
import { checkUnitPaths } from '../../../src/host/doctor/unit-checks.js';

const FILE = '/etc/thermocline/thermocline.toml';
const LEAST = '[cache]\npath = "/dev/ssd"\n[[volume]]\nname = "data"\npath = "/dev/disk"\n';
const warningsOf = (text, file = FILE) => [...checkUnitPaths(parseConfig(text, file))].map(({ message }) => message);

test('the unit may write where the defaults and the samples put things', () => {
  const unit = readFileSync(packagePath('deploy/systemd/thermocline.service'), 'utf8');
  const writable = /^ReadWritePaths=-(.*)/m.exec(unit)?.[1];
  const { stateDir, nbd } = parseConfig(LEAST, FILE);
  expect([stateDir, nbd.socket]).toEqual([`${writable}/state`, `${writable}/nbd.sock`]);
  const samples = readdirSync(packagePath('config')).filter((name) => name.endsWith('.toml'));
  const texts = samples.map((name) => readFileSync(packagePath(`config/${name}`), 'utf8'));
  expect([LEAST, ...texts].flatMap((text) => warningsOf(text))).toEqual([]);
});

test('doctor warns of paths that the unit closes', () => {
  const text = `state_dir = "/etc/state"\n${LEAST.replace('/dev/disk', '/home/db/disk.img')}`;
  expect(warningsOf(text)).toEqual([expect.stringContaining('/etc/state or /home/db/disk.img')]);
  expect(warningsOf(text, '/home/db/thermocline.toml')).toEqual([]);
});
