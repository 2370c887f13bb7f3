clusterId: dev
image:
  repository: postern
  tag: dev
  pullPolicy: Never
