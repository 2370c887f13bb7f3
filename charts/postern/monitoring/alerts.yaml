groups:
  - name: postern
    rules:
      - alert: PosternHasNoLeader
        expr: (sum(postern_operator_leader) or vector(0)) < 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No operator leads, so no change is enforced and no status is kept true.
      - alert: PosternNotEnforcing
        expr: sum by (kind, reason) (postern_objects{reason=~"ApplyFailed|NodeNotReporting|NotEnforced"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} of the kind {{ $labels.kind }} are {{ $labels.reason }}. `postern status` names them."
      - alert: PosternObjectsNeedAttention
        expr: sum by (kind, reason) (postern_objects{reason!~"Applied|ApplyFailed|NodeNotReporting|NotEnforced"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} of the kind {{ $labels.kind }} are {{ $labels.reason }}. `postern status` names them."
      - alert: PosternTablesWereChanged
        expr: increase(postern_node_repairs_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Another program changed Postern's tables on {{ $labels.node }}, which was open until the repair.
      - alert: PosternForgetsAddresses
        expr: increase(postern_learnt_evictions_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A tenant on {{ $labels.node }} is at dns.maxAddressesPerTenant, and may be refused an allowed name.
      - alert: PosternDecisionServiceIsStale
        expr: postern_authz_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} refuses its new {{ $labels.file }}, and goes on with the old."
