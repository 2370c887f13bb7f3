# Envoy in front of a federation API. docs/decision-service.md lists the files and addresses that it expects.
#   envoy --config-path /etc/federation/config/envoy.yaml

static_resources:
  listeners:
    - name: federation
      address:
        socket_address: {address: "::", port_value: 8443, ipv4_compat: true}
      additional_addresses:
        - address:
            socket_address: {address: "::", port_value: 9443, ipv4_compat: true}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              require_client_certificate: true
              common_tls_context:
                tls_certificates:
                  - certificate_chain: {filename: /etc/federation/public/tls.crt}
                    private_key: {filename: /etc/federation/public/tls.key}
                validation_context:
                  trusted_ca: {filename: /etc/federation/public/ca.crt}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: federation
                use_remote_address: true
                # The API gets the normalised path, which is the one that was judged.
                normalize_path: true
                merge_slashes: true
                common_http_protocol_options: {headers_with_underscores_action: DROP_HEADER}
                forward_client_cert_details: SANITIZE_SET
                set_current_client_cert_details: {uri: true}
                early_header_mutation_extensions:
                  - name: drop-claims
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: x-forwarded-for
                        - remove: x-calling-instance
                        - remove: x-sdwan-network
                http_filters:
                  # The port stands for the network.
                  - name: name-network
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
                      extension_config:
                        name: envoy.filters.http.header_mutation
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                          mutations:
                            request_mutations:
                              - append:
                                  header: {key: x-sdwan-network, value: 019fab12-3456-7890-abcd-ef0123456789}
                                  append_action: OVERWRITE_IF_EXISTS_OR_ADD
                      xds_matcher:
                        matcher_list:
                          matchers:
                            - predicate:
                                not_matcher:
                                  single_predicate:
                                    input:
                                      name: port
                                      typed_config:
                                        "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DestinationPortInput
                                    value_match: {exact: "8443"}
                              on_match:
                                action:
                                  name: skip
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # Envoy adds the method, the path and Authorization by itself.
                      allowed_headers:
                        patterns: [{exact: x-forwarded-for}, {exact: x-forwarded-client-cert}, {exact: x-sdwan-network}]
                      http_service:
                        server_uri: {uri: "https://postern-authz.postern-system.svc:8181", cluster: postern-authz, timeout: 5s}
                        path_prefix: /v1/federation
                        authorization_response:
                          allowed_upstream_headers:
                            patterns: [{prefix: x-postern-}]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        - {match: {prefix: /}, route: {cluster: api}}

  clusters:
    - name: postern-authz
      type: LOGICAL_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: postern-authz
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: postern-authz.postern-system.svc, port_value: 8181}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http_protocol_options: {}}
          # Below the 10 seconds after which the decision service closes an idle connection.
          common_http_protocol_options: {idle_timeout: 8s}
      transport_socket:
        name: envoy.transport_sockets.tls
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext
          sni: postern-authz.postern-system.svc
          common_tls_context:
            tls_certificates:
              - certificate_chain: {filename: /etc/federation/authz/tls.crt}
                private_key: {filename: /etc/federation/authz/tls.key}
            validation_context:
              trusted_ca: {filename: /etc/federation/authz/ca.crt}
              match_typed_subject_alt_names:
                - {san_type: DNS, matcher: {exact: postern-authz.postern-system.svc}}
    - name: api
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
