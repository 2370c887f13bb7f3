# shellcheck shell=bash
# The cluster's certificate authority, and an identity of its own for each component.

new_key() { openssl ecparam -genkey -name prime256v1 -noout -out "$STATE/pki/$1.key"; }

# issue NAME SUBJECT [ALTERNATIVE_NAMES]
issue() {
  local extensions=(-addext basicConstraints=CA:FALSE -addext "extendedKeyUsage=clientAuth,serverAuth")
  [[ -z ${3:-} ]] || extensions+=(-addext "subjectAltName=$3")
  new_key "$1"
  openssl req -x509 -days 365 -subj "$2" -key "$STATE/pki/$1.key" -out "$STATE/pki/$1.crt" \
    -CA "$STATE/pki/ca.crt" -CAkey "$STATE/pki/ca.key" "${extensions[@]}"
}

# kubeconfig NAME SERVER
kubeconfig() {
  jq -n --arg server "$2" --rawfile ca "$STATE/pki/ca.crt" \
    --rawfile certificate "$STATE/pki/$1.crt" --rawfile key "$STATE/pki/$1.key" '{
    apiVersion: "v1",
    kind: "Config",
    "current-context": "postern",
    contexts: [{name: "postern", context: {cluster: "postern", user: "postern"}}],
    clusters: [{name: "postern", cluster: {server: $server, "certificate-authority-data": ($ca | @base64)}}],
    users: [{name: "postern", user: {
      "client-certificate-data": ($certificate | @base64),
      "client-key-data": ($key | @base64)
    }}]
  }'
}

create_pki() {
  local api name
  api=$(address4 control-plane)
  mkdir -m 700 "$STATE/pki"

  new_key ca
  openssl req -x509 -days 365 -subj /CN=postern-local-ca -key "$STATE/pki/ca.key" -out "$STATE/pki/ca.crt"
  new_key service-accounts

  issue kube-apiserver /CN=kube-apiserver \
    "IP:127.0.0.1,IP:$api,IP:$API_SERVICE,DNS:kubernetes.default.svc,DNS:kubernetes.default.svc.cluster.local"
  issue admin /O=system:masters/CN=admin
  for name in kube-controller-manager kube-scheduler kube-proxy; do
    issue "$name" "/CN=system:$name"
  done
  for name in "${NODES[@]}"; do
    issue "$name" "/O=system:nodes/CN=system:node:$name" "IP:$(address4 "$name"),IP:$(address6 "$name")"
  done
  for name in kube-controller-manager kube-scheduler kube-proxy "${NODES[@]}"; do
    kubeconfig "$name" "https://$api:6443" >"$STATE/pki/$name.kubeconfig"
  done
}
