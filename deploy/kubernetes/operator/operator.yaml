# The one agent that has the operator's key. It is used through `kubectl exec`.
# Both secrets are empty on purpose: `kubectl patch` fills them, and applying this again keeps that.
apiVersion: v1
kind: Secret
metadata:
  name: overlane-operator
  namespace: overlane
type: Opaque
---
# Each invite goes under its node's name.
apiVersion: v1
kind: Secret
metadata:
  name: overlane-invites
  namespace: overlane
type: Opaque
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: overlane-operator
  namespace: overlane
spec:
  replicas: 1
  serviceName: overlane-operator # a required field; nothing looks this pod up by name
  selector:
    matchLabels: {app.kubernetes.io/name: overlane-operator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: overlane-operator}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add OVERLANE_* variables
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch # or each start would widen the private files' modes
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: overlane:1.1.0
          args: [agent]
          # The API stays on loopback, with a token of its own: every node has the shared token,
          # and whoever can use this API is an operator.
          env:
            - {name: OVERLANE_NAME, value: overlane-operator}
            - {name: OVERLANE_ROLE, value: edge}
            - {name: OVERLANE_PLAN_ELIGIBLE, value: "false"} # its memory holds no solver
            - {name: OVERLANE_JOIN, value: "overlane-seeds:7600"}
            - {name: OVERLANE_DATA_DIR, value: /var/lib/overlane/data} # the volume's top is root's
            - {name: OVERLANE_OPERATOR_KEY_FILE, value: /etc/overlane/operator.key}
            - name: OVERLANE_KEY # until the lock
              valueFrom:
                secretKeyRef: {name: overlane, key: key, optional: true}
            - name: OVERLANE_INVITE # if it is added to an overlay that is locked already
              valueFrom:
                secretKeyRef: {name: overlane-invites, key: overlane-operator, optional: true}
          ports:
            - {name: gossip, containerPort: 7600, protocol: UDP}
            - {name: channels, containerPort: 7600, protocol: TCP}
          startupProbe:
            exec: {command: [python, -IS, /opt/overlane/health.py]}
            periodSeconds: 2
            timeoutSeconds: 10
            failureThreshold: 60
          livenessProbe:
            exec: {command: [python, -IS, /opt/overlane/health.py]}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/overlane}
            - {name: operator-key, mountPath: /etc/overlane, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        # Naming the item holds the pod back until the secret is filled.
        - name: operator-key
          secret:
            secretName: overlane-operator
            defaultMode: 288 # 0440
            items:
              - {key: key, path: operator.key}
        - name: tmp
          emptyDir: {}
  # Its identity follows the pod to any node.
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
