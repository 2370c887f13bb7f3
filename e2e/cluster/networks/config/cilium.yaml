# Values for Cilium's chart. Besides IPv6, they leave out what needs a program other than the agent.
ipam: {mode: kubernetes}
ipv6: {enabled: true}
envoy: {enabled: false}
l7Proxy: false
hubble: {enabled: false}
healthChecking: false
endpointHealthChecking: {enabled: false}
# By default an agent takes one new pod in two seconds.
apiRateLimit: '{"endpoint-create": "rate-limit:50/s,rate-burst:50", "endpoint-delete": "rate-limit:50/s,rate-burst:50"}'
