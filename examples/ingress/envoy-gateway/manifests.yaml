# Envoy Gateway in front of your HTTPRoute `federation`, on the HTTPS listener of your Gateway `federation`. The Secret
# federation-clients holds the ca.crt of the clients' certificates.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: postern, namespace: edge}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: HTTPRoute, name: federation}]
  extAuth:
    # Envoy adds the method, the path and Authorization by itself.
    headersToExtAuth: [x-forwarded-for, x-forwarded-client-cert, x-sdwan-network]
    http:
      backendRefs: [{name: postern-authz, namespace: postern-system, port: 8181}]
      path: /v1/federation
      headersToBackend: [x-postern-grant, x-postern-peer, x-postern-remote-subject]
      backendSettings:
        # Below the 10 seconds after which the decision service closes an idle connection.
        timeout: {http: {connectionIdleTimeout: 8s}}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata: {name: federation, namespace: edge}
spec:
  targetRefs: [{group: gateway.networking.k8s.io, kind: Gateway, name: federation}]
  tls:
    clientValidation:
      caCertificateRefs: [{group: "", kind: Secret, name: federation-clients}]
  headers:
    xForwardedClientCert: {mode: SanitizeSet, certDetailsToAdd: [URI]}
    # An HTTPRoute's own header filters run after the decision, which is too late.
    earlyRequestHeaders:
      # Your bridge's networkId, if this Gateway can be reached over that network alone. Otherwise remove the header.
      set: [{name: x-sdwan-network, value: 019fab12-3456-7890-abcd-ef0123456789}]
      remove: [x-calling-instance, x-forwarded-for]
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: {name: edge, namespace: postern-system}
spec:
  from: [{group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: edge}]
  to: [{group: "", kind: Service, name: postern-authz}]
---
# The decision service believes whatever pod is in trustedProxies, so only the proxy may reach it. Your network must
# enforce NetworkPolicies. Add your tunnel servers and your monitoring here.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: postern-authz, namespace: postern-system}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: postern, app.kubernetes.io/component: authz}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}
