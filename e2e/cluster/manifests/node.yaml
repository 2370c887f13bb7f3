---
apiVersion: v1
kind: Node
metadata:
  name: "@NODE@"
  labels:
    kubernetes.io/hostname: "@NODE@"
    kubernetes.io/os: linux
    postern.dev/role: "@ROLE@"
spec:
  podCIDR: "@POD_RANGE4@"
  podCIDRs: ["@POD_RANGE4@", "@POD_RANGE6@"]
