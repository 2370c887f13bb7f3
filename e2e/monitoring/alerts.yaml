# For `promtool test rules`: each alert fires when it should, and none does on a healthy cluster.
rule_files: [../../charts/postern/monitoring/alerts.yaml]
tests:
  - name: a healthy cluster
    interval: 1m
    input_series:
      - {series: 'postern_operator_leader{pod="a"}', values: 1+0x30}
      - {series: 'postern_operator_leader{pod="b"}', values: 0+0x30}
      - {series: 'postern_objects{kind="Tenant", reason="Applied"}', values: 9+0x30}
      - {series: 'postern_objects{kind="Tenant", reason="NodeNotReporting"}', values: 0+0x10 9+0x3 0+0x16}
      - {series: 'postern_node_repairs_total{node="a"}', values: 2+0x30}
      - {series: 'postern_learnt_evictions_total{node="a"}', values: 0+0x30}
      - {series: 'postern_authz_reload_failed{file="settings"}', values: 0+0x30}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []
  - name: everything at once
    interval: 1m
    input_series:
      - {series: 'postern_objects{kind="Tenant", reason="ApplyFailed"}', values: 1+0x30}
      - {series: 'postern_objects{kind="Tenant", reason="Conflict"}', values: 1+0x30}
      - {series: 'postern_node_repairs_total{node="a"}', values: 0+0x25 1+0x4}
      - {series: 'postern_learnt_evictions_total{node="a"}', values: 0+1x30}
      - {series: 'postern_authz_reload_failed{file="settings"}', values: 1+0x30}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="PosternHasNoLeader"}', value: 1}
          - {labels: '{alertname="PosternNotEnforcing"}', value: 1}
          - {labels: '{alertname="PosternObjectsNeedAttention"}', value: 1}
          - {labels: '{alertname="PosternTablesWereChanged"}', value: 1}
          - {labels: '{alertname="PosternForgetsAddresses"}', value: 1}
          - {labels: '{alertname="PosternDecisionServiceIsStale"}', value: 1}
