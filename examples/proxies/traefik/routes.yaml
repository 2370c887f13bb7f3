tls:
  stores:
    default:
      defaultCertificate: {certFile: /etc/federation/public/tls.crt, keyFile: /etc/federation/public/tls.key}
  options:
    default:
      clientAuth:
        caFiles: [/etc/federation/public/ca.crt]
        clientAuthType: RequireAndVerifyClientCert

http:
  routers:
    bridged:
      entryPoints: [bridged]
      rule: PathPrefix(`/`)
      middlewares: [drop-claims, name-network, pass-certificate, postern]
      service: api
      tls: {}
    public:
      entryPoints: [public]
      rule: PathPrefix(`/`)
      middlewares: [drop-claims, pass-certificate, postern]
      service: api
      tls: {}

  middlewares:
    # An empty value removes the header.
    drop-claims:
      headers:
        customRequestHeaders:
          X-Calling-Instance: ""
          X-Sdwan-Network: ""
          X-Forwarded-Method: ""
          X-Forwarded-Uri: ""
          X-Forwarded-Tls-Client-Cert: ""
    name-network:
      headers:
        customRequestHeaders:
          X-Sdwan-Network: 019fab12-3456-7890-abcd-ef0123456789
    pass-certificate:
      passTLSClientCert: {pem: true}
    postern:
      forwardAuth:
        address: https://postern-authz.postern-system.svc:8181/v1/federation
        tls:
          ca: /etc/federation/authz/ca.crt
          cert: /etc/federation/authz/tls.crt
          key: /etc/federation/authz/tls.key
        # Without this the certificate is removed again. The client's own headers are gone by now.
        trustForwardHeader: true
        authRequestHeaders: [Authorization, X-Sdwan-Network, X-Forwarded-Tls-Client-Cert]
        authResponseHeaders: [X-Postern-Grant, X-Postern-Peer, X-Postern-Remote-Subject]
        maxResponseBodySize: 65536

  services:
    api:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8080
