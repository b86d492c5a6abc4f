apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [overlane.yaml]
# To lock the overlay, add `operator`; once it is locked, add `locked` too.
components: []
images:
  - name: overlane
    newName: registry.example.net/overlane # where you pushed the image
