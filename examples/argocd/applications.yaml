# Your repository holds `install.yaml` and its kustomization in postern/, and Postern's objects in tenants/.
# `install.yaml` holds Postern's namespace, with the Pod Security label that the node daemon needs.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: postern, namespace: argocd}
spec:
  project: default
  source: {repoURL: https://git.example.com/platform.git, targetRevision: main, path: postern}
  destination: {server: https://kubernetes.default.svc}
  syncPolicy:
    # Pruning the CRDs would delete every rule.
    automated: {selfHeal: true, prune: false}
    syncOptions: [ServerSideApply=true]
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata: {name: tenants, namespace: argocd}
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform.git
    targetRevision: main
    path: tenants
    directory: {recurse: true}
  destination: {server: https://kubernetes.default.svc}
  syncPolicy:
    automated: {selfHeal: true, prune: true}
    syncOptions: [ServerSideApply=true, SkipDryRunOnMissingResource=true]
    # Until Postern's CRDs are there.
    retry: {limit: 10, backoff: {duration: 10s, maxDuration: 2m}}
