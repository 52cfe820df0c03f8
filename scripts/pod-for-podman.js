// Prints the Kubernetes example as a pod that `podman kube play` can run, changing only what needs a cluster.
// Usage: node scripts/pod-for-podman.js FOLDER BLOCK_DEVICE
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments, stringify } from 'yaml';

const [folder, blockDevice] = process.argv.slice(2);
const example = readFileSync(join(import.meta.dirname, '../deploy/kubernetes/postgres.yaml'), 'utf8');
const documents = parseAllDocuments(example).map((document) => document.toJS());
const configMap = documents.find(({ kind }) => kind === 'ConfigMap');
const { template, volumeClaimTemplates } = documents.find(({ kind }) => kind === 'StatefulSet').spec;

configMap.data['thermocline.toml'] = configMap.data['thermocline.toml'].replace('90GiB', '256MiB');

const onHost = (name) => ({ name, hostPath: { path: join(folder, name), type: 'DirectoryOrCreate' } });
const volumes = [
  ...template.spec.volumes.map((volume) => (volume.configMap ? volume : onHost(volume.name))),
  ...volumeClaimTemplates.map(({ metadata: { name }, spec }) =>
    spec.volumeMode === 'Block' ? { name, hostPath: { path: blockDevice, type: 'BlockDevice' } } : onHost(name),
  ),
];

// Podman has no sidecars, and would wait for an init container to end. It runs probes only under systemd.
const containers = [...template.spec.initContainers, ...template.spec.containers].map((container) => ({
  name: container.name,
  image: container.name === 'postgres' ? 'localhost/postgres-entrypoint' : 'localhost/thermocline',
  imagePullPolicy: 'Never',
  command: container.command,
  env: container.env?.filter(({ valueFrom }) => !valueFrom),
  livenessProbe: container.livenessProbe,
  resources: { limits: { memory: container.resources.limits.memory } },
  // A test host may lack the added capability, which only matters under memory pressure.
  securityContext: { privileged: container.securityContext?.privileged ?? false },
  volumeMounts: [
    ...container.volumeMounts,
    ...(container.volumeDevices ?? []).map(({ name, devicePath }) => ({ name, mountPath: devicePath })),
  ],
}));

const spec = { restartPolicy: 'Always', containers, volumes };
const pod = { apiVersion: 'v1', kind: 'Pod', metadata: { name: 'example' }, spec };
console.log([configMap, pod].map((document) => stringify(document, { aliasDuplicateObjects: false })).join('---\n'));
