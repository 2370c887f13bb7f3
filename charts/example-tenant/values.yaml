# The tenant's Linux user on the nodes.
uid: 5001
# The spec of each TenantEgressRule, by its name.
rules:
  cdn: {cidrs: [192.0.2.0/24], ports: [{port: 443}]}
