apiVersion: v1
kind: Namespace
metadata:
  name: postern-system
  labels:
    pod-security.kubernetes.io/enforce: privileged
