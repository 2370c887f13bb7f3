# Values for Cilium's chart. Besides IPv6, they leave out what needs a program other than the agent.
ipam: {mode: kubernetes}
ipv6: {enabled: true}
envoy: {enabled: false}
l7Proxy: false
hubble: {enabled: false}
healthChecking: false
endpointHealthChecking: {enabled: false}
