apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: shop, namespace: demo}
spec:
  hosts: [listed.shop.svc]
  ports: [{port: 80}]
