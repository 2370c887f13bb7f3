# A tenant is a namespace. Pod Security must hold it to `baseline`, or a pod could pose as any user of its node.
apiVersion: v1
kind: Namespace
metadata:
  name: acme
  labels:
    pod-security.kubernetes.io/enforce: baseline
