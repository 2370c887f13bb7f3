# A patch for the ConfigMap argocd-cm, which teaches Argo CD when Postern's objects are healthy.
data:
  resource.customizations.health.postern.dev_Tenant: &health |
    local current = {}
    for _, condition in ipairs((obj.status or {}).conditions or {}) do
      if condition.observedGeneration == obj.metadata.generation then
        current[condition.type] = condition
      end
    end
    local ready = current.Ready
    if ready == nil then
      return {status = "Progressing", message = "Waiting for Postern's operator"}
    end
    local status = "Progressing"
    if ready.status == "True" then
      status = "Healthy"
    elseif current.Stalled ~= nil and current.Stalled.status == "True" then
      status = "Degraded"
    end
    return {status = status, message = ready.reason .. ": " .. ready.message}
  resource.customizations.health.postern.dev_TenantEgressRule: *health
  resource.customizations.health.postern.dev_ForwardingPolicy: *health
  resource.customizations.health.postern.dev_WireGuardPeer: *health
  resource.customizations.health.postern.dev_NetworkBridge: *health
  resource.customizations.health.postern.dev_FederationGrant: *health
