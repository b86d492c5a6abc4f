# In place of the cluster key, each agent has the identity in its data folder, or else an invite.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: overlane
  namespace: overlane
spec:
  template:
    spec:
      initContainers:
        # Holds a new node's pod until it is invited, and shows the agent no other node's invite.
        - name: take-invite
          image: overlane:1.1.0
          command: [sh, -ec]
          args:
            - |
              until test -s "/invites/$NODE" || test -e /var/lib/overlane/identity; do
                echo "Waiting for an invite, as $NODE in the secret overlane-invites."
                sleep 5
              done
              if test -s "/invites/$NODE"; then cat "/invites/$NODE" >/run/overlane/invite; fi
          env:
            - name: NODE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/overlane, readOnly: true}
            - {name: invites, mountPath: /invites, readOnly: true}
            - {name: invite, mountPath: /run/overlane}
      containers:
        - name: agent
          env:
            - {name: OVERLANE_KEY_FILE, $patch: delete}
            - {name: OVERLANE_INVITE_FILE, value: /run/overlane/invite}
          volumeMounts:
            - {name: invite, mountPath: /run/overlane, readOnly: true}
      volumes:
        - name: secrets
          secret:
            items:
              - {key: token, path: token}
        - name: invites
          secret:
            secretName: overlane-invites
            defaultMode: 288 # 0440
            optional: true
        - name: invite
          emptyDir: {medium: Memory}
