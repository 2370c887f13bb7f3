# An administrator's guardrail. It only takes access away: no egress rule can open port 25 again.
apiVersion: postern.dev/v1alpha1
kind: ForwardingPolicy
metadata:
  name: guardrails
spec:
  appliesTo: ["tenant:acme"]
  default: Allow
  rules:
    - name: no-smtp
      action: Deny
      target:
        ports: [{port: 25}]
