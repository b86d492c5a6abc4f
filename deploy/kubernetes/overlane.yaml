# An agent on every node. docs/guides/deploy.md says how to set the image and fill the secret.
apiVersion: v1
kind: Namespace
metadata:
  name: overlane
  labels:
    pod-security.kubernetes.io/enforce: privileged # no lower level allows a hostPath
---
# Empty on purpose: `kubectl patch` adds `key` and `token`, and applying this again keeps them.
apiVersion: v1
kind: Secret
metadata:
  name: overlane
  namespace: overlane
type: Opaque
---
# Its name resolves to every agent, which makes them all seeds.
apiVersion: v1
kind: Service
metadata:
  name: overlane-seeds
  namespace: overlane
spec:
  clusterIP: None
  publishNotReadyAddresses: true # agents that start together must find each other
  selector: {app.kubernetes.io/name: overlane}
  ports:
    - {name: gossip, port: 7600, targetPort: gossip, protocol: UDP}
    - {name: channels, port: 7600, targetPort: channels, protocol: TCP}
---
# Leads each pod to the agent on its own node.
apiVersion: v1
kind: Service
metadata:
  name: overlane
  namespace: overlane
spec:
  internalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: overlane}
  ports:
    - {name: api, port: 7601, targetPort: api}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: overlane
  namespace: overlane
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: overlane}
  minReadySeconds: 15 # for an agent to measure its links before the next one goes
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: overlane}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "7601"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add OVERLANE_* variables
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The kubelet makes a hostPath root's, and fsGroup does not apply to one.
        - name: own-data
          image: overlane:1.1.0
          command: [chown, "10001:10001", /var/lib/overlane]
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/overlane}
      containers:
        - name: agent
          image: overlane:1.1.0
          args: [agent]
          env:
            - name: OVERLANE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - {name: OVERLANE_API, value: "0.0.0.0:7601"}
            - {name: OVERLANE_JOIN, value: "overlane-seeds:7600"}
            - {name: OVERLANE_KEY_FILE, value: /etc/overlane/key}
            - {name: OVERLANE_TOKEN_FILE, value: /etc/overlane/token}
          ports:
            - {name: gossip, containerPort: 7600, protocol: UDP}
            - {name: channels, containerPort: 7600, protocol: TCP}
            - {name: api, containerPort: 7601}
          startupProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            timeoutSeconds: 5
          # Not /readyz, which fails on a drained or standby node. Such a pod would hold up a
          # rolling update, and the Service would hide the API that puts it back in service.
          readinessProbe:
            httpGet: {path: /healthz, port: api}
            periodSeconds: 5
            timeoutSeconds: 5
          # No CPU limit: a throttled relay adds its pauses to every round trip.
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            # The elected planner also runs a solver, which may take `plan.memory_mib`.
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/overlane}
            - {name: secrets, mountPath: /etc/overlane, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        # The catalog must outlive a restart of every pod at once.
        - name: data
          hostPath: {path: /var/lib/overlane, type: DirectoryOrCreate}
        # Naming the items holds the pod back until the secret is filled.
        - name: secrets
          secret:
            secretName: overlane
            defaultMode: 288 # 0440
            items:
              - {key: key, path: key}
              - {key: token, path: token}
        - name: tmp
          emptyDir: {}
