# Traefik 3.7 in front of a federation API. docs/decision-service.md lists the files and addresses that it expects.
#   traefik --configFile=/etc/federation/config/traefik.yaml

global:
  checkNewVersion: false
  sendAnonymousUsage: false

# No client is listed under forwardedHeaders, so Traefik drops the X-Forwarded-* headers that a client sends.
# An alias is a name such as X_Postern_Peer, which some APIs would read as X-Postern-Peer.
entryPoints:
  bridged:
    address: ":8443"
    http: {aliasHeadersStrategy: delete}
  public:
    address: ":9443"
    http: {aliasHeadersStrategy: delete}

providers:
  file:
    filename: /etc/federation/config/routes.yaml
