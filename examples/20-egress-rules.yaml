# With no rule a tenant is unrestricted. With any, it reaches only what its rules list.
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata:
  name: cdn
  namespace: acme
spec:
  cidr: 192.0.2.0/24
  description: Allow CDN subnet
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata:
  name: payments
  namespace: acme
spec:
  cidrs: [198.51.100.7, "2001:db8::7"]
  hosts: [api.pay.example, "*.cdn.example"]
  ports:
    - {port: 443, protocol: TCP}
