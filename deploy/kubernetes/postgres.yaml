# PostgreSQL on a network volume, cached on the node's SSD. Read docs/operating/containers.md first: this has not been run on a
# cluster. It needs Kubernetes 1.29 or later, your own image and storage classes, and a Secret named "postgres".
apiVersion: v1
kind: ConfigMap
metadata:
  name: thermocline
data:
  thermocline.toml: |
    state_dir = "/state/thermocline"

    [cache]
    path = "/ssd/cache.img"
    size = "90GiB"
    # The SSD may be blank at any start, and the pod may have run elsewhere. This rules out write-back.
    ephemeral = true

    [[volume]]
    name = "data"
    path = "/volumes/data"

    [nbd]
    socket = "/ssd/nbd.sock"

    [metrics]
    listen = "0.0.0.0:9478"
---
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  selector: { app: postgres }
  ports:
    - { name: postgres, port: 5432 }
    - { name: metrics, port: 9478 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  replicas: 1
  selector:
    matchLabels: { app: postgres }
  template:
    metadata:
      labels: { app: postgres }
    spec:
      terminationGracePeriodSeconds: 300
      # Two sidecars, which start before the database and stop after it. They have no liveness probes on purpose.
      # Equal requests and limits in every container make the pod one of the last to be killed for memory.
      initContainers:
        # The daemon. When this container is restarted, the database's I/O only waits.
        - name: thermocline
          restartPolicy: Always
          image: registry.example.com/thermocline:0.3.0
          securityContext:
            # It lets the daemon tell the kernel that it must not be made to wait for memory.
            capabilities: { add: [SYS_RESOURCE] }
          ports:
            - { name: metrics, containerPort: 9478 }
          resources:
            limits: { cpu: "2", memory: 3Gi }
            requests: { ephemeral-storage: 100Gi }
          # Do not mount the node's /dev: runc then creates none of these.
          volumeDevices:
            - { name: data, devicePath: /volumes/data }
          volumeMounts:
            - { name: config, mountPath: /etc/thermocline }
            - { name: ssd, mountPath: /ssd }
            - { name: state, mountPath: /state }
        # It mounts the volume, and keeps its device open while the daemon is away.
        - name: mount
          restartPolicy: Always
          image: registry.example.com/thermocline:0.3.0
          command: [thermocline-sidecar, --init, --no-daemon, data, /cached/data]
          securityContext: { privileged: true }
          startupProbe:
            exec: { command: [mountpoint, -q, /cached/data] }
            periodSeconds: 2
            failureThreshold: 300
          resources:
            limits: { cpu: 500m, memory: 512Mi }
          volumeMounts:
            - { name: config, mountPath: /etc/thermocline }
            - { name: ssd, mountPath: /ssd }
            - { name: state, mountPath: /state }
            - { name: cached, mountPath: /cached, mountPropagation: Bidirectional }
      containers:
        - name: postgres
          image: postgres:17
          # Without the test, a restart while the volume is unmounted would create an empty database.
          # Entering the folder first keeps it from being unmounted just after the test.
          command: [sh, -c, "cd /cached/data && mountpoint -q . && exec docker-entrypoint.sh postgres"]
          env:
            - { name: PGDATA, value: /cached/data/pgdata }
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: { name: postgres, key: password }
          ports:
            - { name: postgres, containerPort: 5432 }
          # If the device fails, it can only be mounted again once the database has let go, and an idle one never would.
          # The read waits while the daemon is away, so the limit is longer than the 10 minutes that the device allows.
          livenessProbe:
            exec: { command: [dd, if=/cached/data/pgdata/PG_VERSION, of=/dev/null, bs=4096, iflag=direct, status=none] }
            initialDelaySeconds: 60
            timeoutSeconds: 660
          readinessProbe:
            exec: { command: [pg_isready, -U, postgres] }
          resources:
            limits: { cpu: "2", memory: 4Gi }
          volumeMounts:
            - { name: cached, mountPath: /cached, mountPropagation: HostToContainer }
      volumes:
        - name: config
          configMap: { name: thermocline }
        # Choose nodes that keep emptyDir volumes on their local SSD.
        - name: ssd
          emptyDir: { sizeLimit: 100Gi }
        # Not an emptyDir, whose content is deleted with the pod. Give each pod on a node its own path.
        - name: cached
          hostPath: { path: /mnt/thermocline/postgres, type: DirectoryOrCreate }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        storageClassName: network-hdd
        accessModes: [ReadWriteOncePod]
        volumeMode: Block
        resources:
          requests: { storage: 1Ti }
    # It follows the pod, and with it the map from which the next node's SSD is refilled.
    - metadata: { name: state }
      spec:
        storageClassName: network-ssd
        accessModes: [ReadWriteOncePod]
        resources:
          requests: { storage: 8Gi }
