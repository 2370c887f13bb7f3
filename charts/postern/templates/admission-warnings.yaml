{{/*
Warnings at `kubectl apply`, for the likeliest mistakes. It refuses nothing. A policy's status has the whole list, since
only the operator knows the Tenants' scopes.
*/}}
{{- $mistakes := list
  (list "all" "p.contains('*')" "'there are no wildcards; leave the list out for every caller, or write tenant:NS for each'")
  (list "ofNodes" "p.matches('^(system:serviceaccount:[^:/]+[:/]|serviceaccount:[^:/]+:|sa:[^:/]+[:/])[^:/]+$')"
    "'write serviceaccount:' + p.replace('system:', '').replace('/', ':').split(':', 2)[1].replace(':', '/')")
  (list "ofNodes" "p.matches('^(namespace:|ns:|Tenant:|tenant/|system:serviceaccounts:)[^:/]+$')"
    "'write tenant:' + p.replace('system:', '').replace('/', ':').split(':')[1]")
  (list "ofNodes" "p.matches('^pod:[^:/]+/[^:/]+$')"
    "'write serviceaccount:%s/ACCOUNT, or tenant:%s'.format([p.substring(4).split('/')[0], p.substring(4).split('/')[0]])")
  (list "ofNodes" "p.matches('^(serviceaccount|peer):[^:/]+$')" "'write ' + p.replace(':', ':NS/')")
  (list "ofNodes" "p.matches('^[-a-z0-9]+$') && !p.matches('^.{8}(-.{4}){3}-.{12}$')"
    "'write tenant:' + p + ' for the namespace, unless it is a scope or the id of a client of a tunnel server'")
}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: postern-warnings
  labels:
    {{- include "postern.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - {apiGroups: [postern.dev], apiVersions: ["*"], operations: [CREATE, UPDATE], resources: [forwardingpolicies]}
  variables:
    - {name: appliesTo, expression: "object.spec.?appliesTo.orValue([])"}
    - {name: rules, expression: "object.spec.?rules.orValue([])"}
    - name: rulesOfNodes
      expression: >-
        variables.rules.filter(r, size(r.?transportHosts.orValue([])) == 0 && (size(r.?transports.orValue([])) == 0 ||
        r.transports.exists(t, t in ['Pod', 'Host', 'WireGuard', 'Federation'])))
    # Lists of principals: all, and those that callers of the nodes are held against.
    - {name: all, expression: "[variables.appliesTo] + variables.rules.map(r, r.?principals.orValue([]))"}
    - name: ofNodes
      expression: >-
        object.spec.default == 'Allow' && size(variables.rulesOfNodes) == 0 ? []
        : [variables.appliesTo] + variables.rulesOfNodes.map(r, r.?principals.orValue([]))
  validations:
    {{- range $mistakes }}
    {{- $wrong := printf "variables.%s.map(l, l.filter(p, %s)).filter(l, size(l) > 0)" (index . 0) (index . 1) }}
    - expression: {{ printf "size(%s) == 0" $wrong | quote }}
      messageExpression: {{ printf "string([string(%s[0][0])].map(p, p + ' matches no pod, user or peer: ' + %s)[0])" $wrong (index . 2) | quote }}
    {{- end }}
    - expression: >-
        size(variables.appliesTo) > 0 || object.spec.default == 'Allow' || object.spec.mode == 'Audit' ||
        variables.rulesOfNodes.exists(r, r.action == 'Allow' &&
        size(r.?target.?cidrs.orValue([])) + size(r.?target.?hosts.orValue([])) + size(r.?target.?ports.orValue([])) == 0 &&
        (size(r.?principals.orValue([])) == 0 || r.principals.exists(p, p.matches('^(tenant|serviceaccount):'))) &&
        (size(r.?transports.orValue([])) == 0 || 'Pod' in r.transports))
      message: >-
        spec.default denies every pod outside the exempt namespaces whatever no rule allows, GitOps controllers and
        ingress included: narrow appliesTo, or first allow their principals with a rule that has no target
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: postern-warnings
  labels:
    {{- include "postern.labels" . | nindent 4 }}
spec:
  policyName: postern-warnings
  validationActions: [Warn]
