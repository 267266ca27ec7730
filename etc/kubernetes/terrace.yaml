# Three nodes with etcd, each with memory over its own disk, over a Redis that they share.
# docs/guides/cluster.md#kubernetes says what to change, and what it needs besides.
apiVersion: v1
kind: ConfigMap
metadata:
  name: terrace
data:
  terrace.toml: |
    data_dir = "/data"

    [http]
    listen = "0.0.0.0:5632"

    [[access.token]]
    secret = "${CLIENT_TOKEN}"
    allow = ["read", "write"]

    [cluster]
    me = "${POD_NAME}"
    address = "${POD_IP}:5632"
    secret = "${CLUSTER_SECRET}"
    etcd = ["http://etcd:2379"]

    [[provider]]
    name = "ram"
    type = "memory"
    quality = 400
    capacity = "1GiB"

    [[provider]]
    name = "disk"
    type = "disk"
    quality = 300
    path = "/data/disk"
    capacity = "40GiB"

    [[provider]]
    name = "redis"
    type = "redis"
    quality = 200
    url = "redis://redis:6379"
---
apiVersion: v1
kind: Service
metadata:
  name: terrace
spec:
  selector:
    app.kubernetes.io/name: terrace
  ports:
    - name: http
      port: 5632
---
# A StatefulSet needs one. The nodes themselves find one another through etcd.
apiVersion: v1
kind: Service
metadata:
  name: terrace-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: terrace
  ports:
    - name: http
      port: 5632
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: terrace
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: terrace
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: terrace
spec:
  serviceName: terrace-nodes
  replicas: 3
  # After every node has crashed, the first may be unready until the others are back.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: terrace
  template:
    metadata:
      labels:
        app.kubernetes.io/name: terrace
    spec:
      # 5 s for the hook, up to 31 s to hand over, and under two minutes for the rest of the stop.
      terminationGracePeriodSeconds: 180
      # They would set TERRACE_PORT, which Terrace reads as its own.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: terrace
          image: terrace
          args: [serve, --config, /etc/terrace/terrace.toml]
          ports:
            - name: http
              containerPort: 5632
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - name: CLUSTER_SECRET
              valueFrom: { secretKeyRef: { name: terrace, key: cluster-secret } }
            - name: CLIENT_TOKEN
              valueFrom: { secretKeyRef: { name: terrace, key: client-token } }
          # After a crash, a large disk is scanned before anything is answered.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 300
          # Not /readyz: a restart does nothing for a node that is cut off or waits to join.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          # The Service sends clients here for a moment after the pod has begun to stop.
          lifecycle:
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/terrace, readOnly: true }
            - { name: data, mountPath: /data }
      volumes:
        - name: config
          configMap: { name: terrace }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 50Gi }
