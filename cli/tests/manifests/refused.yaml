# The API server refuses each of these. Its first line is what `postern check` must say.
---
# spec.cidr: ambiguous
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-15}
spec: {cidr: 192.0.2.7/24}
---
# spec.cidrs[1]: not an address
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-16}
spec: {cidrs: [192.0.2.1, "010.0.0.0/8"]}
---
# spec.cidrs[1]: not an address
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-17}
spec: {cidrs: [192.0.2.1, "10.0.0.0/08"]}
---
# spec.cidrs[1]: not an address
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-18}
spec: {cidrs: [192.0.2.1, "10.0.0/8"]}
---
# spec.cidrs[1]: not an address
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-19}
spec: {cidrs: [192.0.2.1, "192.0.2.0/33"]}
---
# spec.cidrs[1]: not an address
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-20}
spec: {cidrs: [192.0.2.1, " 192.0.2.1"]}
---
# spec.cidr: an IPv4-mapped
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-21}
spec: {cidr: "::ffff:192.0.2.0/120"}
---
# spec.cidr: an address cannot have a zone
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-22}
spec: {cidr: "fe80::1%eth0"}
---
# spec.hosts[0]: write the name alone, with no scheme
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-23}
spec: {hosts: ["https://api.example.com/"]}
---
# spec.hosts[0]: write the name alone; a port
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-24}
spec: {hosts: ["api.example.com:443"]}
---
# spec.hosts[0]: this is an address
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-25}
spec: {hosts: [192.0.2.1]}
---
# spec.hosts[0]: "a..b" is not
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-26}
spec: {hosts: [a..b]}
---
# spec.hosts[0]: must be of type string, not null
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-27}
spec: {hosts: [null]}
---
# spec: give at least one
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-28}
spec: {cidrs: []}
---
# spec: is required
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-29}
---
# spec.port: unknown field
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-30}
spec: {cidr: 192.0.2.1, port: 443}
---
# Spec: unknown field
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-31}
spec: {cidr: 192.0.2.0/24}
Spec: {}
---
# spec.cidrs: must be of type array
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-32}
spec: {cidrs: 192.0.2.1}
---
# spec.description: must be of type string, not boolean
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-33}
spec: {cidr: 192.0.2.1, description: no}
---
# spec.cidr: has 50 characters
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-34}
spec: {cidr: xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx}
---
# spec.ports[0].endPort: must not be below port
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-35}
spec: {cidr: 192.0.2.1, ports: [{port: 2, endPort: 1}]}
---
# spec.ports[0].port: must be at least 1
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-36}
spec: {cidr: 192.0.2.1, ports: [{port: 0}]}
---
# spec.ports[0].port: must be at most 65535
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-37}
spec: {cidr: 192.0.2.1, ports: [{port: 65536}]}
---
# spec.ports[0].port: must be of type integer, not string
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-38}
spec: {cidr: 192.0.2.1, ports: [{port: "443"}]}
---
# spec.ports[0].port: must be of type integer, not number
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-39}
spec: {cidr: 192.0.2.1, ports: [{port: 1.5}]}
---
# spec.ports[0].protocol: "tcp" is not one of
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-40}
spec: {cidr: 192.0.2.1, ports: [{port: 1, protocol: tcp}]}
---
# metadata.name: a name is
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: Upper_Case}
spec: {cidr: 192.0.2.0/24}
---
# metadata.name: is required
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {}
spec: {cidr: 192.0.2.0/24}
---
# metadata.lables: unknown field
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: a, lables: {a: b}}
spec: {cidr: 192.0.2.0/24}
---
# metadata.labels.a: a label's value
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: a, labels: {a: two words}}
spec: {cidr: 192.0.2.0/24}
---
# metadata.labels: invalid type
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: a, labels: {a: 1}}
spec: {cidr: 192.0.2.0/24}
---
# metadata.annotations.a/b/c: a key is
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: a, annotations: {a/b/c: d}}
spec: {cidr: 192.0.2.0/24}
---
# apiVersion: must be postern.dev/v1alpha1
apiVersion: postern.dev/v1
kind: TenantEgressRule
metadata: {name: corpus-47}
spec: {cidr: 192.0.2.0/24}
---
# kind: must be one of
apiVersion: postern.dev/v1alpha1
kind: EgressRule
metadata: {name: corpus-48}
spec: {cidr: 192.0.2.0/24}
---
# spec.default: is required
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-49}
spec: {rules: []}
---
# spec.rules[1].target.cidrs[0]: ambiguous
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-50}
spec: {default: Deny, rules: [{action: Allow}, {action: Allow, target: {cidrs: [10.0.0.1/8]}}]}
---
# spec.rules[0].transports: has 9 items
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-51}
spec: {default: Deny, rules: [{action: Allow, transports: [Pod, Pod, Pod, Pod, Pod, Pod, Pod, Pod, Pod]}]}
---
# spec.appliesTo[0]: "tenant: acme" is not
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-52}
spec: {default: Deny, appliesTo: ["tenant: acme"]}
---
# spec.uid: must be at least 1000
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: corpus-53}
spec: {uid: 999}
---
# metadata.name must be the name of a namespace
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: a.b}
spec: {}
---
# spec.uid: is needed for services
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: corpus-55}
spec: {services: [{name: a, node: x, port: 1}]}
---
# spec.subscriptions[1]: id "a" is there twice
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: corpus-56}
spec: {subscriptions: [{id: a}, {id: a, modules: [wireguard]}]}
---
# spec.nodeSelector.matchLabels.shard: must be of type string
apiVersion: postern.dev/v1alpha1
kind: Tenant
metadata: {name: corpus-57}
spec: {nodeSelector: {matchLabels: {shard: 1}}}
---
# spec.publicKey: a key is 32 bytes
apiVersion: postern.dev/v1alpha1
kind: WireGuardPeer
metadata: {name: corpus-58}
spec: {publicKey: c2hvcnQ=}
---
# spec.expiresAt: "2030-01-01" is not a time
apiVersion: postern.dev/v1alpha1
kind: WireGuardPeer
metadata: {name: corpus-59}
spec: {publicKey: "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=", expiresAt: "2030-01-01"}
---
# spec.expiresAt: "2030-02-30T00:00:00Z" is not a time
apiVersion: postern.dev/v1alpha1
kind: WireGuardPeer
metadata: {name: corpus-60}
spec: {publicKey: "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=", expiresAt: "2030-02-30T00:00:00Z"}
---
# spec.tunnel.endpoint: write HOST:PORT
apiVersion: postern.dev/v1alpha1
kind: NetworkBridge
metadata: {name: corpus-61}
spec: {peer: p, networkId: x, tunnel: {publicKey: "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08=",
  endpoint: "gw.example:65536", remoteCidrs: [198.51.100.0/24]}}
---
# spec.permissionScopes: has 0 items
apiVersion: postern.dev/v1alpha1
kind: FederationGrant
metadata: {name: corpus-62}
spec: {peer: p, remoteSubject: s, resourceKind: skill, permissionScopes: []}
---
# spec.ports[0].protocol: must be of type string, not null
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: null-choice}
spec: {cidr: 192.0.2.1, ports: [{port: 1, protocol: null}]}
---
# spec.defaultDeny: defaultDeny opens nothing
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-4}
spec: {defaultDeny: true, podSelector: {}}
---
# spec: give at least one of
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-5}
spec: {defaultDeny: false, except: [10.0.0.0/8]}
---
# spec.ports[0]: give a port, a protocol or both
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-6}
spec: {cidr: "::/0", ports: [{}]}
---
# spec.ports[0].port: ICMP has no ports
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-7}
spec: {cidr: "::/0", ports: [{protocol: ICMP, port: 8}]}
---
# spec.pods[0].namespaceSelector: is required
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-8}
spec: {pods: [{podSelector: {}}]}
---
# spec.podSelector.matchExpressions[0].values: In and NotIn need values
apiVersion: postern.dev/v1alpha1
kind: TenantEgressRule
metadata: {name: corpus-selector-9}
spec: {cidr: "::/0", podSelector: {matchExpressions: [{key: app, operator: NotIn}]}}
---
# spec.namespaceSelector.matchLabels: a label's key
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata: {name: corpus-selector-10}
spec: {default: Deny, namespaceSelector: {matchLabels: {"a b": c}}}
