# Generated from the types in crds/ by `make generate`.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: tenants.postern.dev
spec:
  group: postern.dev
  names:
    categories:
    - postern
    kind: Tenant
    plural: tenants
    shortNames:
    - tn
    singular: tenant
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.uid
      name: UID
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodes.applied
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Gives the tenant that is the namespace of the same name a Linux user, private
          addresses and subscriptions.
        properties:
          spec:
            description: What only a cluster administrator may give a tenant.
            properties:
              nodeSelector:
                description: "The nodes where that user lives. Omitted: every node."
                nullable: true
                properties:
                  matchExpressions:
                    description: >-
                      matchExpressions is a list of label selector requirements. The requirements are
                      ANDed.
                    items:
                      description: >-
                        A label selector requirement is a selector that contains values, a key, and an
                        operator that relates the key and values.
                      properties:
                        key:
                          description: key is the label key that the selector applies to.
                          type: string
                        operator:
                          description: >-
                            operator represents a key's relationship to a set of values. Valid operators
                            are In, NotIn, Exists and DoesNotExist.
                          type: string
                        values:
                          description: >-
                            values is an array of string values. If the operator is In or NotIn, the values
                            array must be non-empty. If the operator is Exists or DoesNotExist, the values
                            array must be empty. This array is replaced during a strategic merge patch.
                          items:
                            type: string
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                    type: array
                  matchLabels:
                    additionalProperties:
                      type: string
                    description: >-
                      matchLabels is a map of {key,value} pairs. A single {key,value} in the
                      matchLabels map is equivalent to an element of matchExpressions, whose key field is
                      "key", the operator is "In", and the values array contains only "value". The
                      requirements are ANDed.
                    type: object
                type: object
              scopes:
                description: Extra principals of all the tenant's callers, such as `tier:gold`.
                items:
                  maxLength: 340
                  minLength: 1
                  pattern: ^\S+$
                  type: string
                maxItems: 64
                type: array
              services:
                description: >-
                  The listeners on its private addresses. No other port of those addresses is
                  open.
                items:
                  properties:
                    name:
                      description: Its name in client configurations, such as `mysql` or `valkey`.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    node:
                      description: The node that it runs on, which must have a role.
                      maxLength: 253
                      minLength: 1
                      type: string
                    port:
                      description: It is open for TCP, UDP and SCTP.
                      format: int32
                      maximum: 65535.0
                      minimum: 1.0
                      type: integer
                  required:
                  - name
                  - node
                  - port
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              subscriptions:
                description: What the tenant is entitled to.
                items:
                  properties:
                    id:
                      description: Its name in the system that sold it.
                      maxLength: 128
                      minLength: 1
                      type: string
                    modules:
                      default: []
                      description: The features that it includes, such as `wireguard`.
                      items:
                        maxLength: 63
                        type: string
                      maxItems: 64
                      type: array
                  required:
                  - id
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - id
                x-kubernetes-list-type: map
              uid:
                description: >-
                  The tenant's Linux user on the nodes. It is unique in the cluster, and cannot
                  change once set.
                format: int64
                maximum: 65533.0
                minimum: 1000.0
                nullable: true
                type: integer
            type: object
            x-kubernetes-validations:
            - fieldPath: .uid
              message: is immutable
              rule: "!has(oldSelf.uid) || (has(self.uid) && self.uid == oldSelf.uid)"
            - fieldPath: .uid
              message: is needed for services, whose addresses are made from it
              rule: has(self.uid) || !has(self.services) || size(self.services) == 0
          status:
            default:
              observedGeneration: -1
            description: Whether the object is in force, where it failed, and when it is retried.
            properties:
              conditions:
                description: "`Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              failures:
                description: The first five nodes that failed, by name.
                items:
                  properties:
                    attempts:
                      description: How often it has failed in a row.
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      type: string
                    nextRetryTime:
                      description: When the node tries again by itself.
                      format: date-time
                      type: string
                    node:
                      description: The node's name.
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - node
                  type: object
                type: array
              lastHandledRetry:
                description: >-
                  The last value of the annotation `postern.dev/retry` that was sent on to the
                  nodes.
                nullable: true
                type: string
              nodes:
                description: How far the object has got.
                nullable: true
                properties:
                  applied:
                    description: Nodes where it is in force.
                    format: int32
                    type: integer
                  desired:
                    description: Nodes that the object concerns.
                    format: int32
                    type: integer
                  failed:
                    description: Nodes whose kernel refused it, or that cannot enforce it.
                    format: int32
                    type: integer
                  unreachable:
                    description: Nodes that are NotReady. They do not hold back `Ready`.
                    format: int32
                    type: integer
                required:
                - applied
                - desired
                - failed
                - unreachable
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before the operator has looked.
                format: int64
                nullable: true
                type: integer
              services:
                description: Where each service listens.
                items:
                  properties:
                    address:
                      description: The tenant's private address on the service's node.
                      type: string
                    name:
                      description: As in the spec.
                      type: string
                    port:
                      description: As in the spec.
                      format: int32
                      type: integer
                  required:
                  - address
                  - name
                  - port
                  type: object
                type: array
            type: object
        required:
        - spec
        title: Tenant
        type: object
        x-kubernetes-validations:
        - message: "metadata.name must be the name of a namespace: at most 63 characters, with no dots"
          rule: self.metadata.name.matches('^[-a-z0-9]{1,63}$')
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: tenantegressrules.postern.dev
spec:
  group: postern.dev
  names:
    categories:
    - postern
    kind: TenantEgressRule
    plural: tenantegressrules
    shortNames:
    - ter
    - egress
    singular: tenantegressrule
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cidr
      name: CIDR
      type: string
    - jsonPath: .spec.cidrs
      name: CIDRs
      priority: 1
      type: string
    - jsonPath: .spec.hosts
      name: Hosts
      priority: 1
      type: string
    - jsonPath: .spec.mode
      name: Mode
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodes.applied
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Lets a tenant reach some destinations. A tenant with any enforced rule reaches
          only what its rules list.
        properties:
          spec:
            description: "Destinations that the tenant may reach: the union of `cidr`, `cidrs`, `hosts`, `services` and `pods`, on `ports`."
            properties:
              cidr:
                description: An address, or a range in CIDR form.
                maxLength: 49
                nullable: true
                type: string
                x-kubernetes-validations:
                - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                  rule: isIP(self) || isCIDR(self)
                - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                  messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                  rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
              cidrs:
                description: Addresses, or ranges in CIDR form.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                    rule: isIP(self) || isCIDR(self)
                  - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                    messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                    rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
                maxItems: 25000
                type: array
              defaultDeny:
                description: Restricts the tenant and opens nothing. Its other rules still open.
                type: boolean
              description:
                description: A note for people. It never leaves this object.
                maxLength: 4096
                nullable: true
                type: string
              except:
                description: Ranges that this rule does not open, whatever else it lists.
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                    rule: isIP(self) || isCIDR(self)
                  - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                    messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                    rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
                maxItems: 256
                type: array
              hosts:
                description: >-
                  Host names. `*.example.com` matches one or more labels, `db-*` matches within
                  one, and `*` matches any name.
                items:
                  maxLength: 253
                  pattern: ^[-A-Za-z0-9_*]{1,63}(\.[-A-Za-z0-9_*]{1,63})*\.?$
                  type: string
                  x-kubernetes-validations:
                  - message: "this is an address: it belongs in cidrs"
                    rule: "!isIP(self)"
                  - message: write the name alone, with no scheme or path; a range belongs in cidrs
                    rule: "!self.contains('/')"
                  - message: write the name alone; a port belongs in ports
                    rule: "!self.contains(':')"
                maxItems: 1000
                type: array
              mode:
                description: "An `Audit` rule neither restricts nor opens, and has the tenant's connections recorded. Omitted: `Enforce`."
                enum:
                - Enforce
                - Audit
                - null
                nullable: true
                type: string
              podSelector:
                description: "The pods that the rule opens for. All pods are restricted all the same. Omitted: all, and the tenant's user."
                nullable: true
                properties:
                  matchExpressions:
                    description: Further conditions on labels.
                    items:
                      properties:
                        key:
                          description: The label's key.
                          maxLength: 317
                          pattern: >-
                            ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                          type: string
                        operator:
                          description: "`NotIn` also holds where there is no such label."
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: For `In` and `NotIn`.
                          items:
                            maxLength: 63
                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                            type: string
                          maxItems: 64
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .values
                        message: In and NotIn need values, and Exists and DoesNotExist take none
                        rule: >-
                          (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                          size(self.values) > 0)
                    maxItems: 16
                    type: array
                  matchLabels:
                    additionalProperties:
                      maxLength: 63
                      pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                      type: string
                    description: Labels that must have exactly these values.
                    maxProperties: 16
                    type: object
                    x-kubernetes-validations:
                    - message: a label's key is a name such as app or example.com/tier
                      rule: >-
                        self.all(key,
                        key.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                type: object
              pods:
                description: Pods, by their own and their namespaces' labels.
                items:
                  properties:
                    namespaceSelector:
                      description: The pods' namespaces, by their labels. `{}` selects all.
                      properties:
                        matchExpressions:
                          description: Further conditions on labels.
                          items:
                            properties:
                              key:
                                description: The label's key.
                                maxLength: 317
                                pattern: >-
                                  ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                                type: string
                              operator:
                                description: "`NotIn` also holds where there is no such label."
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: For `In` and `NotIn`.
                                items:
                                  maxLength: 63
                                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                                  type: string
                                maxItems: 64
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - fieldPath: .values
                              message: In and NotIn need values, and Exists and DoesNotExist take none
                              rule: >-
                                (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                                size(self.values) > 0)
                          maxItems: 16
                          type: array
                        matchLabels:
                          additionalProperties:
                            maxLength: 63
                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                            type: string
                          description: Labels that must have exactly these values.
                          maxProperties: 16
                          type: object
                          x-kubernetes-validations:
                          - message: a label's key is a name such as app or example.com/tier
                            rule: >-
                              self.all(key,
                              key.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                      type: object
                    podSelector:
                      description: "Omitted: all pods of those namespaces."
                      nullable: true
                      properties:
                        matchExpressions:
                          description: Further conditions on labels.
                          items:
                            properties:
                              key:
                                description: The label's key.
                                maxLength: 317
                                pattern: >-
                                  ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                                type: string
                              operator:
                                description: "`NotIn` also holds where there is no such label."
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: For `In` and `NotIn`.
                                items:
                                  maxLength: 63
                                  pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                                  type: string
                                maxItems: 64
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - fieldPath: .values
                              message: In and NotIn need values, and Exists and DoesNotExist take none
                              rule: >-
                                (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                                size(self.values) > 0)
                          maxItems: 16
                          type: array
                        matchLabels:
                          additionalProperties:
                            maxLength: 63
                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                            type: string
                          description: Labels that must have exactly these values.
                          maxProperties: 16
                          type: object
                          x-kubernetes-validations:
                          - message: a label's key is a name such as app or example.com/tier
                            rule: >-
                              self.all(key,
                              key.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                      type: object
                  required:
                  - namespaceSelector
                  type: object
                maxItems: 64
                type: array
              ports:
                description: "Omitted: all traffic, ICMP too. Of a Service they are its own ports, not its endpoints'."
                items:
                  description: A port, a range of ports, or all of one protocol.
                  properties:
                    endPort:
                      description: The last port of a range. It is included.
                      format: int64
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    port:
                      description: "The port, or the first of a range. Omitted: all of `protocol`."
                      format: int64
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    protocol:
                      description: "`ICMP` is echo, in both families. Omitted: TCP, UDP and SCTP."
                      enum:
                      - TCP
                      - UDP
                      - SCTP
                      - ICMP
                      - null
                      nullable: true
                      type: string
                  type: object
                  x-kubernetes-validations:
                  - message: give a port, a protocol or both
                    rule: has(self.port) || has(self.protocol)
                  - fieldPath: .endPort
                    message: needs a port
                    rule: "!has(self.endPort) || has(self.port)"
                  - fieldPath: .endPort
                    message: must not be below port
                    rule: "!has(self.endPort) || !has(self.port) || self.endPort >= self.port"
                  - fieldPath: .port
                    message: ICMP has no ports
                    rule: "!has(self.port) || !has(self.protocol) || self.protocol != 'ICMP'"
                maxItems: 128
                type: array
              services:
                description: "Services: their ports, at their addresses and at their endpoints."
                items:
                  properties:
                    name:
                      description: The Service's name.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    namespace:
                      description: The Service's namespace.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  - namespace
                  type: object
                maxItems: 64
                type: array
            type: object
            x-kubernetes-validations:
            - message: "give at least one of cidr, cidrs, hosts, services and pods, or defaultDeny: true"
              rule: >-
                has(self.cidr) || (has(self.cidrs) && size(self.cidrs) > 0) || (has(self.hosts)
                && size(self.hosts) > 0) || (has(self.services) && size(self.services) > 0) ||
                (has(self.pods) && size(self.pods) > 0) || (has(self.defaultDeny) &&
                self.defaultDeny)
            - fieldPath: .defaultDeny
              message: "defaultDeny opens nothing and is for the whole tenant: it goes only with mode and description"
              rule: "!has(self.defaultDeny) || !self.defaultDeny || !(has(self.cidr) || has(self.podSelector) || (has(self.cidrs) && size(self.cidrs) > 0) || (has(self.hosts) && size(self.hosts) > 0) || (has(self.services) && size(self.services) > 0) || (has(self.pods) && size(self.pods) > 0) || (has(self.except) && size(self.except) > 0) || (has(self.ports) && size(self.ports) > 0))"
          status:
            default:
              observedGeneration: -1
            description: Whether the object is in force, where it failed, and when it is retried.
            properties:
              conditions:
                description: "`Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              failures:
                description: The first five nodes that failed, by name.
                items:
                  properties:
                    attempts:
                      description: How often it has failed in a row.
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      type: string
                    nextRetryTime:
                      description: When the node tries again by itself.
                      format: date-time
                      type: string
                    node:
                      description: The node's name.
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - node
                  type: object
                type: array
              lastHandledRetry:
                description: >-
                  The last value of the annotation `postern.dev/retry` that was sent on to the
                  nodes.
                nullable: true
                type: string
              nodes:
                description: How far the object has got.
                nullable: true
                properties:
                  applied:
                    description: Nodes where it is in force.
                    format: int32
                    type: integer
                  desired:
                    description: Nodes that the object concerns.
                    format: int32
                    type: integer
                  failed:
                    description: Nodes whose kernel refused it, or that cannot enforce it.
                    format: int32
                    type: integer
                  unreachable:
                    description: Nodes that are NotReady. They do not hold back `Ready`.
                    format: int32
                    type: integer
                required:
                - applied
                - desired
                - failed
                - unreachable
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before the operator has looked.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: TenantEgressRule
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: forwardingpolicies.postern.dev
spec:
  group: postern.dev
  names:
    categories:
    - postern
    kind: ForwardingPolicy
    plural: forwardingpolicies
    shortNames:
    - fwp
    singular: forwardingpolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.default
      name: Default
      type: string
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodes.applied
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A guardrail over callers. Each policy is evaluated alone, and a connection must
          pass all that apply.
        properties:
          spec:
            description: Ordered rules, and what to do when none matches.
            properties:
              appliesTo:
                description: "The principals whose connections are judged. Omitted: every caller."
                items:
                  maxLength: 340
                  minLength: 1
                  pattern: ^\S+$
                  type: string
                maxItems: 1024
                type: array
              default:
                description: What happens when no rule matches.
                enum:
                - Allow
                - Deny
                type: string
              existingConnections:
                default: Keep
                description: "`Keep` applies a change from the next connection on. `Cut` also judges open connections again."
                enum:
                - Keep
                - Cut
                type: string
              mode:
                default: Enforce
                description: "`Audit` counts and logs what the policy would deny, and denies nothing."
                enum:
                - Enforce
                - Audit
                type: string
              namespaceSelector:
                description: "And only the callers of these namespaces, by their labels. Omitted: of any namespace, or of none."
                nullable: true
                properties:
                  matchExpressions:
                    description: Further conditions on labels.
                    items:
                      properties:
                        key:
                          description: The label's key.
                          maxLength: 317
                          pattern: >-
                            ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                          type: string
                        operator:
                          description: "`NotIn` also holds where there is no such label."
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: For `In` and `NotIn`.
                          items:
                            maxLength: 63
                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                            type: string
                          maxItems: 64
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .values
                        message: In and NotIn need values, and Exists and DoesNotExist take none
                        rule: >-
                          (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                          size(self.values) > 0)
                    maxItems: 16
                    type: array
                  matchLabels:
                    additionalProperties:
                      maxLength: 63
                      pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                      type: string
                    description: Labels that must have exactly these values.
                    maxProperties: 16
                    type: object
                    x-kubernetes-validations:
                    - message: a label's key is a name such as app or example.com/tier
                      rule: >-
                        self.all(key,
                        key.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                type: object
              rules:
                description: "In order: the first that matches decides."
                items:
                  description: Matches when all its parts do.
                  properties:
                    action:
                      description: What happens when the rule matches.
                      enum:
                      - Allow
                      - Deny
                      type: string
                    name:
                      description: "How logs and explanations call the rule. Omitted: by its place, such as `rules[2]`."
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    principals:
                      description: "The caller must be one of these. Omitted: any caller."
                      items:
                        maxLength: 340
                        minLength: 1
                        pattern: ^\S+$
                        type: string
                      maxItems: 256
                      type: array
                    target:
                      description: "Omitted: any destination."
                      nullable: true
                      properties:
                        cidrs:
                          description: Addresses, or ranges in CIDR form.
                          items:
                            maxLength: 49
                            type: string
                            x-kubernetes-validations:
                            - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                              rule: isIP(self) || isCIDR(self)
                            - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                              messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                              rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
                          maxItems: 100
                          type: array
                        except:
                          description: Ranges that this rule does not match, whatever else it lists.
                          items:
                            maxLength: 49
                            type: string
                            x-kubernetes-validations:
                            - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                              rule: isIP(self) || isCIDR(self)
                            - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                              messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                              rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
                          maxItems: 16
                          type: array
                        hosts:
                          description: >-
                            Host names. `*.example.com` matches one or more labels, `db-*` matches within
                            one, and `*` matches any name.
                          items:
                            maxLength: 253
                            pattern: ^[-A-Za-z0-9_*]{1,63}(\.[-A-Za-z0-9_*]{1,63})*\.?$
                            type: string
                            x-kubernetes-validations:
                            - message: "this is an address: it belongs in cidrs"
                              rule: "!isIP(self)"
                            - message: write the name alone, with no scheme or path; a range belongs in cidrs
                              rule: "!self.contains('/')"
                            - message: write the name alone; a port belongs in ports
                              rule: "!self.contains(':')"
                          maxItems: 64
                          type: array
                        pods:
                          description: Pods, by their own and their namespaces' labels.
                          items:
                            properties:
                              namespaceSelector:
                                description: The pods' namespaces, by their labels. `{}` selects all.
                                properties:
                                  matchExpressions:
                                    description: Further conditions on labels.
                                    items:
                                      properties:
                                        key:
                                          description: The label's key.
                                          maxLength: 317
                                          pattern: >-
                                            ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                                          type: string
                                        operator:
                                          description: "`NotIn` also holds where there is no such label."
                                          enum:
                                          - In
                                          - NotIn
                                          - Exists
                                          - DoesNotExist
                                          type: string
                                        values:
                                          description: For `In` and `NotIn`.
                                          items:
                                            maxLength: 63
                                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                                            type: string
                                          maxItems: 64
                                          type: array
                                      required:
                                      - key
                                      - operator
                                      type: object
                                      x-kubernetes-validations:
                                      - fieldPath: .values
                                        message: In and NotIn need values, and Exists and DoesNotExist take none
                                        rule: >-
                                          (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                                          size(self.values) > 0)
                                    maxItems: 16
                                    type: array
                                  matchLabels:
                                    additionalProperties:
                                      maxLength: 63
                                      pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                                      type: string
                                    description: Labels that must have exactly these values.
                                    maxProperties: 16
                                    type: object
                                    x-kubernetes-validations:
                                    - message: a label's key is a name such as app or example.com/tier
                                      rule: >-
                                        self.all(key,
                                        key.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                                type: object
                              podSelector:
                                description: "Omitted: all pods of those namespaces."
                                nullable: true
                                properties:
                                  matchExpressions:
                                    description: Further conditions on labels.
                                    items:
                                      properties:
                                        key:
                                          description: The label's key.
                                          maxLength: 317
                                          pattern: >-
                                            ^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$
                                          type: string
                                        operator:
                                          description: "`NotIn` also holds where there is no such label."
                                          enum:
                                          - In
                                          - NotIn
                                          - Exists
                                          - DoesNotExist
                                          type: string
                                        values:
                                          description: For `In` and `NotIn`.
                                          items:
                                            maxLength: 63
                                            pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                                            type: string
                                          maxItems: 64
                                          type: array
                                      required:
                                      - key
                                      - operator
                                      type: object
                                      x-kubernetes-validations:
                                      - fieldPath: .values
                                        message: In and NotIn need values, and Exists and DoesNotExist take none
                                        rule: >-
                                          (self.operator == 'In' || self.operator == 'NotIn') == (has(self.values) &&
                                          size(self.values) > 0)
                                    maxItems: 16
                                    type: array
                                  matchLabels:
                                    additionalProperties:
                                      maxLength: 63
                                      pattern: ^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$
                                      type: string
                                    description: Labels that must have exactly these values.
                                    maxProperties: 16
                                    type: object
                                    x-kubernetes-validations:
                                    - message: a label's key is a name such as app or example.com/tier
                                      rule: >-
                                        self.all(key,
                                        key.matches('^([a-z0-9]([-a-z0-9.]*[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$'))
                                type: object
                            required:
                            - namespaceSelector
                            type: object
                          maxItems: 8
                          type: array
                        ports:
                          description: "Omitted: all traffic, ICMP too. Of a Service they are its own ports, not its endpoints'."
                          items:
                            description: A port, a range of ports, or all of one protocol.
                            properties:
                              endPort:
                                description: The last port of a range. It is included.
                                format: int64
                                maximum: 65535.0
                                minimum: 1.0
                                nullable: true
                                type: integer
                              port:
                                description: "The port, or the first of a range. Omitted: all of `protocol`."
                                format: int64
                                maximum: 65535.0
                                minimum: 1.0
                                nullable: true
                                type: integer
                              protocol:
                                description: "`ICMP` is echo, in both families. Omitted: TCP, UDP and SCTP."
                                enum:
                                - TCP
                                - UDP
                                - SCTP
                                - ICMP
                                - null
                                nullable: true
                                type: string
                            type: object
                            x-kubernetes-validations:
                            - message: give a port, a protocol or both
                              rule: has(self.port) || has(self.protocol)
                            - fieldPath: .endPort
                              message: needs a port
                              rule: "!has(self.endPort) || has(self.port)"
                            - fieldPath: .endPort
                              message: must not be below port
                              rule: "!has(self.endPort) || !has(self.port) || self.endPort >= self.port"
                            - fieldPath: .port
                              message: ICMP has no ports
                              rule: "!has(self.port) || !has(self.protocol) || self.protocol != 'ICMP'"
                          maxItems: 128
                          type: array
                        services:
                          description: "Services: their ports, at their addresses and at their endpoints."
                          items:
                            properties:
                              name:
                                description: The Service's name.
                                maxLength: 63
                                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                type: string
                              namespace:
                                description: The Service's namespace.
                                maxLength: 63
                                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - name
                            - namespace
                            type: object
                          maxItems: 16
                          type: array
                        withinTenant:
                          description: The pods and private addresses of the caller's own tenant.
                          type: boolean
                      type: object
                    transportHosts:
                      description: "The server name that a tunnel's client dialled must match one of these. Omitted: any, or none."
                      items:
                        maxLength: 253
                        pattern: ^[-A-Za-z0-9_*]{1,63}(\.[-A-Za-z0-9_*]{1,63})*\.?$
                        type: string
                        x-kubernetes-validations:
                        - message: "this is an address: it belongs in cidrs"
                          rule: "!isIP(self)"
                        - message: write the name alone, with no scheme or path; a range belongs in cidrs
                          rule: "!self.contains('/')"
                        - message: write the name alone; a port belongs in ports
                          rule: "!self.contains(':')"
                      maxItems: 16
                      type: array
                    transports:
                      description: "The connection must arrive over one of these. Omitted: any."
                      items:
                        enum:
                        - Pod
                        - Host
                        - WireGuard
                        - Federation
                        - Tcp
                        - Tls
                        - Iroh
                        - WebTransport
                        type: string
                      maxItems: 8
                      type: array
                  required:
                  - action
                  type: object
                maxItems: 1024
                type: array
            required:
            - default
            type: object
          status:
            default:
              observedGeneration: -1
            description: Whether the object is in force, where it failed, and when it is retried.
            properties:
              conditions:
                description: "`Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              failures:
                description: The first five nodes that failed, by name.
                items:
                  properties:
                    attempts:
                      description: How often it has failed in a row.
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      type: string
                    nextRetryTime:
                      description: When the node tries again by itself.
                      format: date-time
                      type: string
                    node:
                      description: The node's name.
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - node
                  type: object
                type: array
              lastHandledRetry:
                description: >-
                  The last value of the annotation `postern.dev/retry` that was sent on to the
                  nodes.
                nullable: true
                type: string
              nodes:
                description: How far the object has got.
                nullable: true
                properties:
                  applied:
                    description: Nodes where it is in force.
                    format: int32
                    type: integer
                  desired:
                    description: Nodes that the object concerns.
                    format: int32
                    type: integer
                  failed:
                    description: Nodes whose kernel refused it, or that cannot enforce it.
                    format: int32
                    type: integer
                  unreachable:
                    description: Nodes that are NotReady. They do not hold back `Ready`.
                    format: int32
                    type: integer
                required:
                - applied
                - desired
                - failed
                - unreachable
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before the operator has looked.
                format: int64
                nullable: true
                type: integer
              shadowedRules:
                description: >-
                  Rules that can never match, because earlier rules cover them. At most the first
                  100.
                items:
                  properties:
                    coveredBy:
                      description: Earlier rules that take its connections. At most the first 10.
                      items:
                        type: string
                      type: array
                    name:
                      description: The rule that never matches.
                      type: string
                  required:
                  - coveredBy
                  - name
                  type: object
                type: array
              warnings:
                description: >-
                  What is in force as written, and most likely not as meant, such as a misspelt
                  principal. At most the first 20.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        title: ForwardingPolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: wireguardpeers.postern.dev
spec:
  group: postern.dev
  names:
    categories:
    - postern
    kind: WireGuardPeer
    plural: wireguardpeers
    shortNames:
    - wgp
    - peer
    singular: wireguardpeer
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.address
      name: Address
      type: string
    - jsonPath: .status.conditions[?(@.type=="Active")].reason
      name: State
      type: string
    - jsonPath: .status.lastHandshakeTime
      name: Handshake
      priority: 1
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodes.applied
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Lets one device reach its tenant's databases and exposed Services through the
          VPN gateway.
        properties:
          spec:
            description: A device that may dial in, and for how long.
            properties:
              displayName:
                description: A name for people.
                maxLength: 253
                nullable: true
                type: string
              expiresAt:
                description: "When the gateway cuts the peer off. Omitted: never."
                format: date-time
                nullable: true
                pattern: >-
                  ^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}(\.[0-9]{1,9})?(Z|[+-][01][0-9]:[0-5][0-9])$
                type: string
                x-kubernetes-validations:
                - message: must be before the year 9999
                  rule: self < timestamp('9999-01-01T00:00:00Z')
              publicKey:
                description: The device's public key. Its private key never reaches the cluster.
                maxLength: 128
                type: string
                x-kubernetes-validations:
                - message: "a key is 32 bytes in base64: 43 characters and '='"
                  rule: self.matches('^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$')
              subscriptionId:
                description: "The Tenant's subscription that must have the module `wireguard`. Omitted: any."
                maxLength: 128
                nullable: true
                type: string
              suspended:
                default: false
                description: Cuts the peer off, and keeps its address.
                type: boolean
            required:
            - publicKey
            type: object
            x-kubernetes-validations:
            - fieldPath: .publicKey
              message: "is immutable: make a new peer for a new key"
              rule: self.publicKey == oldSelf.publicKey
          status:
            default:
              observedGeneration: -1
            description: Whether the object is in force, where it failed, and when it is retried.
            properties:
              address:
                description: Its IPv6 address in the tunnel.
                nullable: true
                type: string
              addressV4:
                description: Its IPv4 address in the tunnel.
                nullable: true
                type: string
              conditions:
                description: "`Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              configSecret:
                description: >-
                  The Secret whose key `wg.conf` holds the client configuration, without its
                  `PrivateKey` line.
                nullable: true
                type: string
              failures:
                description: The first five nodes that failed, by name.
                items:
                  properties:
                    attempts:
                      description: How often it has failed in a row.
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      type: string
                    nextRetryTime:
                      description: When the node tries again by itself.
                      format: date-time
                      type: string
                    node:
                      description: The node's name.
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - node
                  type: object
                type: array
              fingerprint:
                description: The digest of its key, which is one of its principals.
                nullable: true
                type: string
              lastHandledRetry:
                description: >-
                  The last value of the annotation `postern.dev/retry` that was sent on to the
                  nodes.
                nullable: true
                type: string
              lastHandshakeTime:
                description: A recent handshake. It is renewed at most once an hour.
                format: date-time
                nullable: true
                type: string
              nodes:
                description: How far the object has got.
                nullable: true
                properties:
                  applied:
                    description: Nodes where it is in force.
                    format: int32
                    type: integer
                  desired:
                    description: Nodes that the object concerns.
                    format: int32
                    type: integer
                  failed:
                    description: Nodes whose kernel refused it, or that cannot enforce it.
                    format: int32
                    type: integer
                  unreachable:
                    description: Nodes that are NotReady. They do not hold back `Ready`.
                    format: int32
                    type: integer
                required:
                - applied
                - desired
                - failed
                - unreachable
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before the operator has looked.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: WireGuardPeer
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: plans.postern.dev
spec:
  group: postern.dev
  names:
    kind: Plan
    plural: plans
    singular: plan
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "Internal: what every node must enforce for one tenant, policy or the cluster."
        properties:
          spec:
            properties:
              content:
                description: JSON text, or the first piece of it.
                type: string
              continuedIn:
                description: The objects of this kind that hold the rest, in order.
                items:
                  type: string
                type: array
            required:
            - content
            type: object
        required:
        - spec
        title: Plan
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: rosters.postern.dev
spec:
  group: postern.dev
  names:
    kind: Roster
    plural: rosters
    singular: roster
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "Internal: the addresses of a tenant's pods, or of what a rule names."
        properties:
          spec:
            properties:
              content:
                description: JSON text, or the first piece of it.
                type: string
              continuedIn:
                description: The objects of this kind that hold the rest, in order.
                items:
                  type: string
                type: array
            required:
            - content
            type: object
        required:
        - spec
        title: Roster
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: nodereports.postern.dev
spec:
  group: postern.dev
  names:
    kind: NodeReport
    plural: nodereports
    singular: nodereport
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.appliedThrough
      name: Applied
      type: integer
    - jsonPath: .spec.tablesLocked
      name: Locked
      type: boolean
    - jsonPath: .spec.wireguard
      name: WireGuard
      type: string
    - jsonPath: .spec.failures[0].message
      name: Failure
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "Internal: what the daemon of the node of the same name has applied."
        properties:
          spec:
            description: >-
              Every Plan version up to `appliedThrough` is in force on the node, or is listed
              in `failures`.
            properties:
              appliedThrough:
                description: A `resourceVersion` of a Plan.
                format: int64
                type: integer
              bootId:
                description: The boot that this report speaks of.
                type: string
              failures:
                description: >-
                  The Plans that could not be applied, or that a pod gets around, oldest version
                  first.
                items:
                  properties:
                    attempts:
                      description: "How often it has failed in a row. Zero: it is applied, but a pod that it concerns gets around the rules."
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      maxLength: 1024
                      type: string
                    nextRetryTime:
                      description: When the daemon tries again by itself.
                      format: date-time
                      type: string
                    plan:
                      description: The Plan's name. A failure of `cluster` is a failure of all.
                      maxLength: 253
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - plan
                  type: object
                maxItems: 64
                type: array
              gaps:
                additionalProperties:
                  type: string
                description: >-
                  What a person must mend before a feature (`Pods`, `Addresses`, `Gateway`,
                  `Federation`, `Names`) works on this node.
                type: object
              handshakes:
                description: The latest news of handshakes. Each key is news at most once an hour.
                items:
                  properties:
                    publicKey:
                      description: A peer's or a bridge's.
                      type: string
                    time:
                      description: When it was completed.
                      format: date-time
                      type: string
                  required:
                  - publicKey
                  - time
                  type: object
                maxItems: 64
                type: array
              moreFailures:
                default: false
                description: >-
                  Whether more Plans failed than are listed. `appliedThrough` then stops before
                  the first one left out.
                type: boolean
              podUid:
                description: The UID of the daemon's pod.
                type: string
              retired:
                description: >-
                  Whether the node was told that Postern is being uninstalled. It then enforces
                  nothing.
                type: boolean
              startedAt:
                description: When the daemon's process started, by the node's clock.
                format: date-time
                type: string
              tablesLocked:
                default: false
                description: Whether the kernel keeps other programs from changing Postern's tables.
                type: boolean
              transit:
                description: >-
                  How it reaches the other nodes. A daemon that enforces nothing leaves it out,
                  and so does one that cannot probe.
                nullable: true
                properties:
                  bridgeEndpoints:
                    description: On one of several gateways, where it last saw the far ends of bridges.
                    items:
                      properties:
                        endpoint:
                          description: "`ADDRESS:PORT`"
                          maxLength: 64
                          type: string
                        publicKey:
                          maxLength: 44
                          type: string
                      required:
                      - endpoint
                      - publicKey
                      type: object
                    maxItems: 512
                    type: array
                  moreUnanswered:
                    description: Whether more paths do not answer than are listed.
                    type: boolean
                  peerEndpoints:
                    description: The same for VPN peers.
                    items:
                      properties:
                        endpoint:
                          description: "`ADDRESS:PORT`"
                          maxLength: 64
                          type: string
                        publicKey:
                          maxLength: 44
                          type: string
                      required:
                      - endpoint
                      - publicKey
                      type: object
                    maxItems: 512
                    type: array
                  publicKey:
                    description: That of its tunnel to other nodes.
                    maxLength: 44
                    type: string
                  unanswered:
                    description: The paths to Ready nodes that an object could need, and that do not answer.
                    items:
                      properties:
                        message:
                          description: "`CAUSE: REMEDY`. It is empty while the state is `Probing`."
                          maxLength: 1024
                          type: string
                        node:
                          description: The node at its other end.
                          maxLength: 253
                          type: string
                        state:
                          enum:
                          - Probing
                          - Unreachable
                          - Lost
                          type: string
                      required:
                      - message
                      - node
                      - state
                      type: object
                    maxItems: 64
                    type: array
                required:
                - publicKey
                type: object
              wireguard:
                description: "On a gateway, the WireGuard that it runs: `kernel` or `userspace`."
                nullable: true
                type: string
            required:
            - appliedThrough
            - bootId
            - podUid
            - startedAt
            type: object
        required:
        - spec
        title: NodeReport
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: allocations.postern.dev
spec:
  group: postern.dev
  names:
    kind: Allocation
    plural: allocations
    singular: allocation
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.holder
      name: Holder
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "Internal, and to be backed up: a node's index, a peer's addresses or a grant's expiry."
        properties:
          spec:
            description: |-
              The name says what is held: `node.INDEX`, `peer.NUMBER` or `grant.DIGEST`. So the API server itself sees to it that
              nothing is given out twice.
            properties:
              expiresAt:
                description: A grant's default expiry.
                format: date-time
                nullable: true
                type: string
              holder:
                description: "`NAME` or `NAMESPACE/NAME`. It is not a UID, because a restore changes those."
                type: string
              publicKey:
                description: A peer's key.
                nullable: true
                type: string
            required:
            - holder
            type: object
        required:
        - spec
        title: Allocation
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: flowlogs.postern.dev
spec:
  group: postern.dev
  names:
    kind: FlowLog
    plural: flowlogs
    singular: flowlog
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.dropped
      name: Dropped
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          What the namespace's workloads have reached or were refused. The operator
          writes it, for `postern flows`.
        properties:
          spec:
            properties:
              dropped:
                default: 0
                description: >-
                  At least this many connections are missing from `flows`, because a limit was
                  reached.
                format: int64
                type: integer
              flows:
                items:
                  description: All connections of one workload to one destination that got one verdict.
                  properties:
                    address:
                      description: The address that was dialled last.
                      type: string
                    count:
                      description: At least this many connections.
                      format: int64
                      type: integer
                    host:
                      description: The name that was looked up for the address.
                      nullable: true
                      type: string
                    lastTime:
                      description: >-
                        Time is a wrapper around time.Time which supports correct marshaling to YAML
                        and JSON.  Wrappers are provided for many of the factory methods that the time
                        package offers.
                      format: date-time
                      type: string
                    place:
                      description: What is at an address, if that is something of the cluster's outside the tenant.
                      enum:
                      - Node
                      - OtherTenant
                      - SystemPod
                      - null
                      nullable: true
                      type: string
                    policy:
                      description: The ForwardingPolicy that denied it last.
                      nullable: true
                      type: string
                    port:
                      format: int32
                      maximum: 65535.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    protocol:
                      description: "`TCP`, `UDP`, `SCTP`, `ICMP` for an echo, or else the protocol's number."
                      type: string
                    rule:
                      description: The egress rule that allowed it last, or the rule of `policy` that denied it.
                      nullable: true
                      type: string
                    service:
                      description: "`NAMESPACE/NAME`."
                      nullable: true
                      type: string
                    verdict:
                      description: "`WouldDeny`: it passed, and would not if the tenant's `Audit` rules were enforced."
                      enum:
                      - Allowed
                      - WouldDeny
                      - Denied
                      type: string
                    workload:
                      description: Such as `Deployment/web` or `Pod/debug`, or `uid:5000` for the tenant's user.
                      type: string
                  required:
                  - address
                  - count
                  - lastTime
                  - protocol
                  - verdict
                  - workload
                  type: object
                maxItems: 1000
                type: array
              lastDroppedTime:
                description: When that last happened.
                format: date-time
                nullable: true
                type: string
              workloads:
                additionalProperties:
                  additionalProperties:
                    type: string
                  type: object
                description: The labels that all recorded pods of each workload have in common.
                type: object
            type: object
        required:
        - spec
        title: FlowLog
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: flowreports.postern.dev
spec:
  group: postern.dev
  names:
    kind: FlowReport
    plural: flowreports
    singular: flowreport
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "Internal: connections that the node of the same name has recorded, on their way into FlowLogs."
        properties:
          spec:
            description: |-
              A daemon creates it, and the operator deletes it when it has read it. Until then the daemon cannot create the next, so
              there is never more than one for each node.
            properties:
              content:
                description: "[`NodeFlows`] as JSON text."
                type: string
            required:
            - content
            type: object
        required:
        - spec
        title: FlowReport
        type: object
    served: true
    storage: true
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: networkbridges.postern.dev
spec:
  group: postern.dev
  names:
    categories:
    - postern
    kind: NetworkBridge
    plural: networkbridges
    shortNames:
    - nb
    - bridge
    singular: networkbridge
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.peer
      name: Peer
      type: string
    - jsonPath: .spec.state
      name: State
      type: string
    - jsonPath: .spec.networkId
      name: Network
      priority: 1
      type: string
    - jsonPath: .status.lastHandshakeTime
      name: Handshake
      priority: 1
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodes.applied
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Joins a network of another organisation to this cluster. Only an Active bridge
          carries traffic.
        properties:
          spec:
            description: One network of one peer, and whether it is trusted now.
            properties:
              networkId:
                description: >-
                  What the proxy sends as `X-Sdwan-Network`. A peer has one bridge for each
                  network. Immutable.
                maxLength: 128
                pattern: ^[A-Za-z0-9][-A-Za-z0-9_.:]*$
                type: string
              peer:
                description: >-
                  The other organisation. Its callers have the principal `federation:PEER`.
                  Immutable.
                maxLength: 253
                pattern: ^[A-Za-z0-9][-A-Za-z0-9_.:]*$
                type: string
              reason:
                description: Why it is in this state, for the record.
                maxLength: 1024
                nullable: true
                type: string
              state:
                default: Proposed
                description: >-
                  Proposed moves to Active, Active to Suspended and back, and each of them to
                  Revoked, which is final.
                enum:
                - Proposed
                - Active
                - Suspended
                - Revoked
                type: string
              tunnel:
                description: "Omitted: something else carries the network."
                nullable: true
                properties:
                  endpoint:
                    description: "Where the other side listens, as `HOST:PORT`. Omitted: the other side dials."
                    maxLength: 260
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: write HOST:PORT, with an IPv6 address in brackets and a port from 1 to 65535
                      rule: >-
                        self.matches(r'^(\[[0-9A-Fa-f:.]+\]|[-A-Za-z0-9_.]+):[1-9][0-9]{0,4}$') &&
                        int(self.substring(self.lastIndexOf(':') + 1)) <= 65535
                  ingress:
                    description: "What the peer reaches with no grant: the proxy in front of the federation API."
                    items:
                      properties:
                        namespace:
                          description: The Service's namespace.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                          type: string
                        service:
                          description: The Service's name.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                          type: string
                      required:
                      - namespace
                      - service
                      type: object
                    maxItems: 64
                    type: array
                  publicKey:
                    description: The other side's public key.
                    maxLength: 128
                    type: string
                    x-kubernetes-validations:
                    - message: "a key is 32 bytes in base64: 43 characters and '='"
                      rule: self.matches('^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$')
                  remoteCidrs:
                    description: >-
                      The addresses on the other side. They must not overlap this cluster's or
                      another bridge's.
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                        rule: isIP(self) || isCIDR(self)
                      - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                        messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                        rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
                    maxItems: 256
                    minItems: 1
                    type: array
                  senders:
                    description: "The namespaces that may open connections to `remoteCidrs`. Omitted: none."
                    items:
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    maxItems: 1024
                    type: array
                required:
                - publicKey
                - remoteCidrs
                type: object
            required:
            - networkId
            - peer
            type: object
            x-kubernetes-validations:
            - fieldPath: .peer
              message: "is immutable: make a new bridge"
              rule: self.peer == oldSelf.peer
            - fieldPath: .networkId
              message: "is immutable: make a new bridge"
              rule: self.networkId == oldSelf.networkId
            - fieldPath: .state
              message: from Proposed a bridge can move only to Active or Revoked
              rule: oldSelf.state != 'Proposed' || self.state in ['Proposed', 'Active', 'Revoked']
            - fieldPath: .state
              message: from Active a bridge can move only to Suspended or Revoked
              rule: oldSelf.state != 'Active' || self.state in ['Active', 'Suspended', 'Revoked']
            - fieldPath: .state
              message: from Suspended a bridge can move only to Active or Revoked
              rule: oldSelf.state != 'Suspended' || self.state in ['Suspended', 'Active', 'Revoked']
            - fieldPath: .state
              message: "Revoked is final: delete the bridge and make a new one"
              rule: oldSelf.state != 'Revoked' || self.state in ['Revoked']
          status:
            default:
              observedGeneration: -1
            description: Whether the object is in force, where it failed, and when it is retried.
            properties:
              activeTime:
                description: When it last became Active.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: "`Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              failures:
                description: The first five nodes that failed, by name.
                items:
                  properties:
                    attempts:
                      description: How often it has failed in a row.
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      type: string
                    nextRetryTime:
                      description: When the node tries again by itself.
                      format: date-time
                      type: string
                    node:
                      description: The node's name.
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - node
                  type: object
                type: array
              lastHandledRetry:
                description: >-
                  The last value of the annotation `postern.dev/retry` that was sent on to the
                  nodes.
                nullable: true
                type: string
              lastHandshakeTime:
                description: A recent handshake of its tunnel.
                format: date-time
                nullable: true
                type: string
              localEndpoint:
                description: Where the other side dials.
                nullable: true
                type: string
              localPublicKey:
                description: This side's public key, for the other side's configuration.
                nullable: true
                type: string
              nodes:
                description: How far the object has got.
                nullable: true
                properties:
                  applied:
                    description: Nodes where it is in force.
                    format: int32
                    type: integer
                  desired:
                    description: Nodes that the object concerns.
                    format: int32
                    type: integer
                  failed:
                    description: Nodes whose kernel refused it, or that cannot enforce it.
                    format: int32
                    type: integer
                  unreachable:
                    description: Nodes that are NotReady. They do not hold back `Ready`.
                    format: int32
                    type: integer
                required:
                - applied
                - desired
                - failed
                - unreachable
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before the operator has looked.
                format: int64
                nullable: true
                type: integer
              proposedTime:
                description: When it was first seen Proposed.
                format: date-time
                nullable: true
                type: string
              revokedTime:
                description: When it became Revoked.
                format: date-time
                nullable: true
                type: string
              suspendedTime:
                description: When it last became Suspended.
                format: date-time
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: NetworkBridge
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: federationgrants.postern.dev
spec:
  group: postern.dev
  names:
    categories:
    - postern
    kind: FederationGrant
    plural: federationgrants
    shortNames:
    - fg
    - grant
    singular: federationgrant
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.peer
      name: Peer
      type: string
    - jsonPath: .spec.resourceKind
      name: Kind
      type: string
    - jsonPath: .spec.resourceId
      name: Resource
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Active")].reason
      name: State
      type: string
    - jsonPath: .status.expiresAt
      name: Expires
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodes.applied
      name: Nodes
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Gives a peer narrow, expiring access to a resource of this namespace.
        properties:
          spec:
            description: What a peer may do, from where, and until when.
            properties:
              expiresAt:
                description: "Omitted: 30 days after creation."
                format: date-time
                nullable: true
                pattern: >-
                  ^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}(\.[0-9]{1,9})?(Z|[+-][01][0-9]:[0-5][0-9])$
                type: string
                x-kubernetes-validations:
                - message: must be before the year 9999
                  rule: self < timestamp('9999-01-01T00:00:00Z')
              grantor:
                description: Who granted it, for the record.
                maxLength: 253
                nullable: true
                type: string
              nodeInstanceIds:
                description: "The instances that may call. Empty: any. A grant that lists some opens no Service to the tunnel."
                items:
                  maxLength: 128
                  pattern: ^[A-Za-z0-9][-A-Za-z0-9_.:]*$
                  type: string
                maxItems: 256
                type: array
              peer:
                description: The other organisation, as its bridges name it.
                maxLength: 253
                pattern: ^[A-Za-z0-9][-A-Za-z0-9_.:]*$
                type: string
              permissionScopes:
                description: None implies another.
                items:
                  enum:
                  - read
                  - write
                  - admin
                  - migrate
                  type: string
                maxItems: 4
                minItems: 1
                type: array
              remoteSubject:
                description: Who uses the grant on the other side. The backend is told; nothing checks it.
                maxLength: 253
                minLength: 1
                type: string
              resourceId:
                description: "Omitted: every resource of that kind."
                maxLength: 253
                minLength: 1
                nullable: true
                type: string
              resourceKind:
                description: >-
                  As the decision service's routes name it. `Service` with a `resourceId` also
                  opens that Service to the tunnel.
                maxLength: 253
                minLength: 1
                type: string
              revoked:
                default: false
                description: Ends the grant for good.
                type: boolean
              sdwanNetworkIds:
                description: "The networks that a call may arrive over. Empty: any."
                items:
                  maxLength: 128
                  pattern: ^[A-Za-z0-9][-A-Za-z0-9_.:]*$
                  type: string
                maxItems: 64
                type: array
              sourceCidrs:
                description: "The addresses that may call. Empty: any."
                items:
                  maxLength: 49
                  type: string
                  x-kubernetes-validations:
                  - messageExpression: "self.contains('%') ? 'an address cannot have a zone' : self.startsWith('::ffff:') ? 'an IPv4-mapped address never appears in a packet: write it as IPv4' : 'not an address or CIDR: IPv4 has four parts without leading zeros, and a prefix length is at most 32 for IPv4 and 128 for IPv6'"
                    rule: isIP(self) || isCIDR(self)
                  - message: "ambiguous, because bits are set past the prefix: write the range's first address, or the address alone"
                    messageExpression: "'ambiguous, because bits are set past the prefix: write %s for the range or %s/%d for the address'.format([string(cidr(self).masked()), string(cidr(self).ip()), cidr(self).ip().family() == 4 ? 32 : 128])"
                    rule: "!isCIDR(self) || cidr(self) == cidr(self).masked()"
                maxItems: 256
                type: array
            required:
            - peer
            - permissionScopes
            - remoteSubject
            - resourceKind
            type: object
            x-kubernetes-validations:
            - fieldPath: .revoked
              message: "cannot go back to false or be removed: make a new grant"
              rule: self.revoked || !oldSelf.revoked
          status:
            default:
              observedGeneration: -1
            description: Whether the object is in force, where it failed, and when it is retried.
            properties:
              conditions:
                description: "`Ready`; `Reconciling` or `Stalled` while they are true; and `Active` on peers, bridges and grants."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              expiresAt:
                description: When the grant ends.
                format: date-time
                nullable: true
                type: string
              failures:
                description: The first five nodes that failed, by name.
                items:
                  properties:
                    attempts:
                      description: How often it has failed in a row.
                      format: int32
                      type: integer
                    message:
                      description: The step that failed, and the kernel's reason.
                      type: string
                    nextRetryTime:
                      description: When the node tries again by itself.
                      format: date-time
                      type: string
                    node:
                      description: The node's name.
                      type: string
                  required:
                  - attempts
                  - message
                  - nextRetryTime
                  - node
                  type: object
                type: array
              findings:
                description: What its owner should look at.
                items:
                  properties:
                    code:
                      description: "`grant_unrestricted_scope` or `grant_expiring`."
                      type: string
                    message:
                      description: What to do about it.
                      type: string
                  required:
                  - code
                  - message
                  type: object
                type: array
              lastHandledRetry:
                description: >-
                  The last value of the annotation `postern.dev/retry` that was sent on to the
                  nodes.
                nullable: true
                type: string
              nodes:
                description: How far the object has got.
                nullable: true
                properties:
                  applied:
                    description: Nodes where it is in force.
                    format: int32
                    type: integer
                  desired:
                    description: Nodes that the object concerns.
                    format: int32
                    type: integer
                  failed:
                    description: Nodes whose kernel refused it, or that cannot enforce it.
                    format: int32
                    type: integer
                  unreachable:
                    description: Nodes that are NotReady. They do not hold back `Ready`.
                    format: int32
                    type: integer
                required:
                - applied
                - desired
                - failed
                - unreachable
                type: object
              observedGeneration:
                description: The generation that this status describes, or -1 before the operator has looked.
                format: int64
                nullable: true
                type: integer
              tokenSecret:
                description: The Secret whose key `token` holds the bearer token.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: FederationGrant
        type: object
    served: true
    storage: true
    subresources:
      status: {}
