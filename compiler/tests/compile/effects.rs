//! What is compiled before the effects have been performed.

use std::collections::BTreeMap;

use postern_compiler::{
    Claim, Compiled, Context, Effect, GatewayKeys, Keys, NumberRequest, ObjectId, Provisioned, SecretState,
    WantedSecret,
};
use postern_crds::internal::{AllocationSpec, Subject};
use postern_policy::SecretKey;
use postern_runtime::Key;
use serde_json::json;

use crate::{Cluster, NOW, entitled, peer};

/// Gives the same answers to everyone.
struct Progress(Claim, SecretState);

impl Provisioned for Progress {
    fn number(&self, _: &NumberRequest) -> Claim {
        self.0
    }

    fn key_holders(&self, _: &str) -> Vec<Key> {
        Vec::new()
    }

    fn recorded_expiry(&self, _: &Key) -> Option<&AllocationSpec> {
        None
    }

    fn uid_holder(&self, _: u32) -> Option<&str> {
        Some("younger")
    }

    fn secret(&self, _: &WantedSecret) -> SecretState {
        self.1.clone()
    }

    fn has_served(&self, _: &ObjectId) -> bool {
        false
    }
}

fn compile(cluster: &Cluster, provisioned: &Progress, compile: impl Fn(&Context<'_>) -> Compiled) -> Compiled {
    let preview = cluster.preview();
    compile(&Context {
        settings: &cluster.settings,
        keys: &Keys { gateway: Some(GatewayKeys::new(SecretKey::new([1; 32]))), token: None },
        snapshot: &cluster.snapshot,
        cluster: &preview.cluster,
        bridges: &preview.bridges,
        bridge_holder: None,
        provisioned,
        cluster_plan_failed: false,
        failed_rosters: &BTreeMap::new(),
        now: NOW,
    })
}

fn acme(context: &Context<'_>) -> Compiled {
    context.compile(&Subject::Tenant("acme".into()))
}

fn messages(compiled: &Compiled) -> Vec<&str> {
    compiled.objects.iter().filter_map(|object| Some(object.problem.as_ref()?.message.as_str())).collect()
}

#[test]
fn a_new_peer_waits_for_its_number_and_then_for_its_secret() {
    let cluster = Cluster::with(&[entitled("acme", 5000), peer("acme/laptop", 'B')].concat());
    let first = compile(&cluster, &Progress(Claim::Pending, SecretState::Pending), acme);
    assert_eq!((messages(&first), json!(first.plan).get("peers")), (vec!["its addresses are being allocated"], None));
    assert!(matches!(first.effects[..], [Effect::AssignUid { uid: 5000, .. }, Effect::AllocateNumber(_)]));

    let second = compile(&cluster, &Progress(Claim::Held(7), SecretState::Failed("quota".into())), acme);
    let Some(Effect::WriteSecret(secret)) = second.effects.last() else { panic!("{second:?}") };
    assert_eq!(messages(&second), [format!("writing the Secret {} failed, and is being retried: quota", secret.name)]);
    assert!(secret.content.contains("10.250.0.7/32") && secret.content.contains("PresharedKey"));
    assert!(!format!("{second:?}").contains("PresharedKey"), "a Secret's content must not reach a log");

    let third = compile(&cluster, &Progress(Claim::Held(7), SecretState::Stored), acme);
    assert_eq!((messages(&third).len(), &third.objects[1].status_fields["configSecret"]), (0, &json!(secret.name)));
}

#[test]
fn of_two_new_peers_with_one_key_only_the_first_asks_for_a_number() {
    let cluster = Cluster::with(&[entitled("acme", 5000), peer("acme/a", 'B'), peer("acme/b", 'B')].concat());
    let compiled = compile(&cluster, &Progress(Claim::Pending, SecretState::Pending), acme);
    assert_eq!(messages(&compiled), ["its addresses are being allocated", "spec.publicKey belongs to the peer a"]);
    assert_eq!(compiled.effects.iter().filter(|effect| matches!(effect, Effect::AllocateNumber(_))).count(), 1);
}

#[test]
fn a_tenant_that_holds_a_uid_keeps_it_against_an_older_one() {
    let cluster = Cluster::with(&[entitled("acme", 5000), entitled("younger", 5000)].concat());
    let compiled = compile(&cluster, &Progress(Claim::Pending, SecretState::Pending), acme);
    assert_eq!(messages(&compiled), ["spec.uid: 5000 belongs to the Tenant younger"]);
}

#[test]
fn a_namespace_that_is_being_deleted_stays_restricted_without_rules() {
    let progress = Progress(Claim::Pending, SecretState::Pending);
    let compiled = compile(&Cluster::with("[]"), &progress, |context| {
        context.compile_tenant("acme", postern_compiler::Restriction::Stays)
    });
    assert_eq!(json!(compiled.plan), json!({"egress": []}));
}
