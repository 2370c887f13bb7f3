# Optional. It gives the tenant a Linux user on the nodes, which its rules then bind too, and extra principals.
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata:
  name: acme
spec:
  uid: 5000
  scopes: ["tier:gold"]
