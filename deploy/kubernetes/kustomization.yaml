apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [overlane.yaml]
images:
  - name: overlane
    newName: registry.example.net/overlane # where you pushed the image
