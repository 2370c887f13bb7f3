//! Whether the user may take every step of `peer create`, asked before the first.

use anyhow::{Context, Result, bail};
use k8s_openapi::api::authorization::v1::{ResourceAttributes, SelfSubjectAccessReview, SelfSubjectAccessReviewSpec};
use kube::api::PostParams;
use kube::{Api, Client, Resource};
use postern_crds::WireGuardPeer;
use postern_crds::peer::CONFIG_SECRET_SUFFIX;

/// No role of the chart can hold the right to read the Secret. RBAC knows no "your own" Secrets, so it would open every
/// Secret of the namespace.
pub async fn check(client: &Client, peer: &str) -> Result<()> {
    let namespace = client.default_namespace();
    let (group, peers) = (WireGuardPeer::group(&()), WireGuardPeer::plural(&()));
    for verb in ["create", "list", "watch"] {
        if !is_allowed(client, verb, &group, &peers, (verb != "create").then_some(peer)).await? {
            bail!("you may not {verb} {peers} in {namespace}: ask for the ClusterRole postern-wireguard-write there");
        }
    }
    let secret = postern_crds::secret_name(peer, CONFIG_SECRET_SUFFIX);
    if !is_allowed(client, "get", "", "secrets", Some(&secret)).await? {
        bail!(
            "you may not get the Secret {secret} in {namespace}, which will hold the configuration. Nothing was created.\n\
             An administrator can let you read that one Secret:\n  \
             kubectl create role {secret} -n {namespace} --verb=get --resource=secrets --resource-name={secret}\n  \
             kubectl create rolebinding {secret} -n {namespace} --role={secret} --user=YOU"
        );
    }
    Ok(())
}

async fn is_allowed(client: &Client, verb: &str, group: &str, resource: &str, name: Option<&str>) -> Result<bool> {
    let attributes = ResourceAttributes {
        namespace: Some(client.default_namespace().into()),
        verb: Some(verb.into()),
        group: Some(group.into()),
        resource: Some(resource.into()),
        name: name.map(Into::into),
        ..ResourceAttributes::default()
    };
    let spec = SelfSubjectAccessReviewSpec { resource_attributes: Some(attributes), non_resource_attributes: None };
    let review = SelfSubjectAccessReview { spec, ..SelfSubjectAccessReview::default() };
    let answer = Api::all(client.clone()).create(&PostParams::default(), &review).await;
    Ok(answer.context("cannot ask what you may do")?.status.is_some_and(|status| status.allowed))
}
