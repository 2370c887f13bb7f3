# ingress-nginx in front of the Service `api`. The Secret federation-tls holds the public certificate, and under ca.crt
# the authority of the clients' certificates.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: federation
  namespace: edge
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://postern-authz.postern-system.svc.cluster.local:8181/v1/federation
    nginx.ingress.kubernetes.io/auth-proxy-set-headers: edge/federation-headers
    nginx.ingress.kubernetes.io/auth-response-headers: X-Postern-Grant,X-Postern-Peer,X-Postern-Remote-Subject
    nginx.ingress.kubernetes.io/auth-tls-secret: edge/federation-tls
    nginx.ingress.kubernetes.io/auth-tls-verify-client: "on"
    # Without this, a client's own Ssl-Client-Cert reaches the decision service.
    nginx.ingress.kubernetes.io/auth-tls-pass-certificate-to-upstream: "true"
spec:
  ingressClassName: nginx
  tls:
    - {hosts: [federation.example], secretName: federation-tls}
  rules:
    - host: federation.example
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: api, port: {number: 8080}}}}
---
# These replace the client's own on the way to the decision service, and an empty value removes the header.
apiVersion: v1
kind: ConfigMap
metadata: {name: federation-headers, namespace: edge}
data:
  # Your bridge's networkId, if this controller can be reached over that network alone. Otherwise "".
  X-Sdwan-Network: 019fab12-3456-7890-abcd-ef0123456789
  X-Calling-Instance: ""
  X-Forwarded-Method: ""
  X-Forwarded-Uri: ""
  X-Original-URI: ""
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
            matchLabels: {kubernetes.io/metadata.name: ingress-nginx}
