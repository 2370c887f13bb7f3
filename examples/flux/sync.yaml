# Your repository holds `install.yaml` and its kustomization in postern/, and Postern's objects in tenants/.
# `install.yaml` holds Postern's namespace, with the Pod Security label that the node daemon needs.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata: {name: platform, namespace: flux-system}
spec:
  url: https://git.example.com/platform.git
  ref: {branch: main}
  interval: 1m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: postern, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: platform}
  path: ./postern
  interval: 10m
  wait: true
  # Pruning the CRDs would delete every rule.
  prune: false
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata: {name: tenants, namespace: flux-system}
spec:
  sourceRef: {kind: GitRepository, name: platform}
  path: ./tenants
  dependsOn: [{name: postern}]
  interval: 10m
  retryInterval: 30s
  prune: true
  # Ready only once every object is in force.
  wait: true
  timeout: 2m
