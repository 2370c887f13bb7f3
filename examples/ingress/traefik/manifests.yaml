# Traefik in front of the Service `api`. The Secret federation-tls holds the public certificate, and federation-clients
# holds the ca.crt of the clients' certificates.
apiVersion: traefik.io/v1alpha1
kind: IngressRoute
metadata: {name: federation, namespace: edge}
spec:
  entryPoints: [websecure]
  routes:
    - match: Host(`federation.example`)
      middlewares: [{name: overwrite-claims}, {name: pass-certificate}, {name: postern}]
      services: [{name: api, port: 8080}]
  tls:
    secretName: federation-tls
    options: {name: federation}
---
apiVersion: traefik.io/v1alpha1
kind: TLSOption
metadata: {name: federation, namespace: edge}
spec:
  clientAuth: {secretNames: [federation-clients], clientAuthType: RequireAndVerifyClientCert}
---
# An empty value removes the header.
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: overwrite-claims, namespace: edge}
spec:
  headers:
    customRequestHeaders:
      # Your bridge's networkId, if this entry point can be reached over that network alone. Otherwise "".
      X-Sdwan-Network: 019fab12-3456-7890-abcd-ef0123456789
      X-Calling-Instance: ""
      X-Forwarded-Method: ""
      X-Forwarded-Uri: ""
      X-Forwarded-Tls-Client-Cert: ""
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: pass-certificate, namespace: edge}
spec:
  passTLSClientCert: {pem: true}
---
apiVersion: traefik.io/v1alpha1
kind: Middleware
metadata: {name: postern, namespace: edge}
spec:
  forwardAuth:
    address: http://postern-authz.postern-system.svc.cluster.local:8181/v1/federation
    # Without this the certificate is removed again. The client's own headers are gone by now.
    trustForwardHeader: true
    authRequestHeaders: [Authorization, X-Sdwan-Network, X-Forwarded-Tls-Client-Cert]
    authResponseHeaders: [X-Postern-Grant, X-Postern-Peer, X-Postern-Remote-Subject]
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
            matchLabels: {kubernetes.io/metadata.name: traefik}
