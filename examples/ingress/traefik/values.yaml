# Values for Postern's chart that go with this proxy.
authz:
  settings:
    # The pods' ranges. The NetworkPolicy keeps out every pod but the proxy.
    trustedProxies: [10.244.0.0/16, "fd00:10:244::/56"]
    originalRequest: forwarded-headers
    instance: {from: traefik}
    overwrittenHeaders: [X-Sdwan-Network]
