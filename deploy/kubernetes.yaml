# Pod photonlock-N tracks beam N with the settings photonlock-N.toml. A StatefulSet, unlike a
# Deployment, stops a pod before it starts the replacement, so no mirror gets two controllers.
apiVersion: v1
kind: ConfigMap
metadata:
  name: photonlock
data:
  photonlock-0.toml: |
    service = { publish = ["nats://photonlock-nats:4222/beam0"] }
    detector = { width = 64, height = 64 }
    control = { on_stop = "park" }
  photonlock-1.toml: |
    service = { publish = ["nats://photonlock-nats:4222/beam1"] }
    detector = { width = 32, height = 32 }
    control = { on_stop = "park" }
---
# Headless: each beam has its own name, and events are never balanced between trackers.
apiVersion: v1
kind: Service
metadata:
  name: photonlock
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: photonlock}
  ports:
    - {name: http, port: 8000}
    - {name: events, port: 7000, protocol: UDP}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: photonlock
spec:
  replicas: 2
  serviceName: photonlock
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: photonlock}
  template:
    metadata:
      labels: {app: photonlock}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: tracker
          image: photonlock:0.1.0
          args: [serve, "udp://0.0.0.0:7000", --log-json, -c, "/etc/photonlock/$(POD).toml"]
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: PHOTONLOCK_TOKEN
              valueFrom:
                secretKeyRef: {name: photonlock, key: token}
          ports:
            - {name: http, containerPort: 8000}
            - {name: events, containerPort: 7000, protocol: UDP}
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 90
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          # No CPU limit: throttling would stall the loop.
          resources:
            requests: {cpu: "2", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/photonlock, readOnly: true}
            - {name: kernels, mountPath: /var/cache/photonlock}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: photonlock}}
        - {name: kernels, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
# One broker for every beam's subscribers. It has no password, so anyone in the cluster can listen.
apiVersion: v1
kind: Service
metadata:
  name: photonlock-nats
spec:
  selector: {app: photonlock-nats}
  ports:
    - {name: nats, port: 4222}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: photonlock-nats
spec:
  selector:
    matchLabels: {app: photonlock-nats}
  template:
    metadata:
      labels: {app: photonlock-nats}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: nats
          image: nats:2.10
          ports:
            - {name: nats, containerPort: 4222}
          securityContext:
            runAsUser: 10001
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
