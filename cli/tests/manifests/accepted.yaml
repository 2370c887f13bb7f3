# The API server accepts each of these, and so must `postern check`.
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-1}
spec: {cidrs: [192.0.2.7, "2001:DB8::1", 0.0.0.0/0, "::/0", "0001::/16"]}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-2}
spec: {hosts: [API.Example.com., "*.example.com", db-*, "*"], ports: [{port: 1, endPort: 65535}]}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-3}
spec: {cidr: 192.0.2.1, description: "\"quotes\"\nand 🦀", ports: [{port: 443.0}, {port: 0x1bb}, {port: 0443}]}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-4}
spec: {cidr: null, cidrs: [192.0.2.1], hosts: null}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-5}
spec: {cidr: &range 192.0.2.0/24, cidrs: [*range, *range], ports: [&web {port: 80}, {<<: *web, protocol: TCP}]}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: a.b-c, creationTimestamp: null, labels: {example.com/A_b: ""}, annotations: {Example.com/x: "?"}}
spec: {cidr: 192.0.2.0/24}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-7}
spec: {cidr: 192.0.2.0/24}
status: {observedGeneration: 7}
---
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: cluster-wide, namespace: ignored}
spec: {default: Deny}
---
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-9}
spec: {default: Allow, mode: null, rules: [{action: Deny, target: {}, transports: [Pod, Tls]}]}
---
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: corpus-10}
spec: {}
---
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: corpus-11}
spec: {uid: 65533, services: [{name: a, node: x, port: 1}, {name: b, node: x, port: 1}]}
---
apiVersion: postern.dev/v1alpha1
kind: WireGuardPeer
metadata: {name: corpus-12}
spec: {publicKey: "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=", suspended: yes, expiresAt: 2030-01-01T00:00:00.5+02:00}
---
apiVersion: postern.dev/v1alpha1
kind: NetworkBridge
metadata: {name: corpus-13}
spec: {peer: p, networkId: x, state: Revoked, tunnel: {publicKey: "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=",
  endpoint: "[2001:db8::1]:65535", remoteCidrs: [198.51.100.0/24]}}
---
apiVersion: postern.dev/v1alpha1
kind: FederationGrant
metadata: {name: corpus-14}
spec: {peer: p, remoteSubject: s, resourceKind: skill, permissionScopes: [read], revoked: true}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-1}
spec: {mode: Audit, defaultDeny: true}
---
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-2}
spec: {podSelector: {matchLabels: {example.com/app: ""}, matchExpressions: [{key: a, operator: Exists}]}, except: [10.0.0.0/8],
  services: [{namespace: default, name: kubernetes}], pods: [{namespaceSelector: {}}], ports: [{protocol: ICMP}, {protocol: TCP}]}
---
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-selector-3}
spec: {namespaceSelector: {matchLabels: {tenant: "true"}}, default: Deny, rules: [{action: Allow, target: {withinTenant: true,
  except: [10.0.0.1], services: [{namespace: a, name: b}], pods: [{namespaceSelector: {}, podSelector: {}}]}}]}
