//! A kernel that refuses a change.

use std::io::Write;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use postern_e2e::cluster::{self, Undo, host_command, text};
use postern_e2e::{Caller, Object, Server, Tenant, eventually, postern};
use serde_json::{Value, json};

use super::wait_until_unrestricted;
use crate::{LISTED, UNLISTED};

const NODE: &str = "cache-1";

/// Has another process own a table of Postern's name, until the result is dropped.
fn occupy_table() -> Result<Undo<impl FnMut() -> Result<()>>> {
    wait_until_unrestricted(NODE)?;
    // It writes its history into its home folder.
    let mut nft = host_command(NODE, &["env", "HOME=/run", "nft", "--interactive"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()?;
    writeln!(nft.stdin.as_ref().context("no standard input")?, "add table inet tenant_egress {{ flags owner; }}")?;
    // Waiting closes its input, on which it exits and the kernel removes the table.
    let undo = Undo(move || Ok(nft.wait().map(drop)?));
    eventually(|| postern::table(NODE, "tenant_egress")?.context("nft did not make the table"))?;
    Ok(undo)
}

/// Waits until the node has failed this often. Returns the status.
fn wait_for_attempt(rule: &Object, attempt: u64) -> Result<Value> {
    eventually(|| {
        let status = rule.wait_until_not_ready("ApplyFailed")?;
        ensure!(status["failures"][0]["attempts"].as_u64() >= Some(attempt), "{status}");
        Ok(status)
    })
}

fn next_retry(status: &Value) -> Result<Timestamp> {
    Ok(text(&status["failures"][0]["nextRetryTime"])?.parse()?)
}

fn wait_for_event(tenant: &Tenant, kind: &str, reason: &str) -> Result<()> {
    let selector = format!("--field-selector=involvedObject.kind=TenantEgressRule,type={kind},reason={reason}");
    eventually(|| {
        ensure!(!tenant.kubectl(&["get", "events", &selector, "--output=name"])?.is_empty(), "no {reason} event");
        Ok(())
    })
}

#[test]
fn a_refusal_on_one_node_shows_in_status_and_events_and_heals_by_itself() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server) = (Tenant::new("refusal")?, Server::outside()?);
    let (_object, user) = tenant.claim_uid(NODE)?;
    user.reaches(server.at(UNLISTED))?;
    let occupation = occupy_table()?;
    let rule = tenant.rule("listed");
    rule.apply(json!({"cidrs": LISTED}))?;

    let first = wait_for_attempt(&rule, 1)?;
    let later = wait_for_attempt(&rule, first["failures"][0]["attempts"].as_u64().context("no attempts")? + 2)?;
    assert!(next_retry(&later)? > next_retry(&first)?, "{first} then {later}");
    assert_eq!(later["nodes"], json!({"desired": 4, "applied": 3, "failed": 1, "unreachable": 0}));
    assert_eq!(later["failures"][0]["node"], NODE);
    assert!(text(&later["failures"][0]["message"])?.contains("not permitted"), "{later}");
    assert_eq!(Object::condition(&later, "Reconciling")["status"], "True");
    assert!(Object::condition(&later, "Stalled").is_null(), "{later}");
    Caller::on_host("web-1", tenant.uid)?.is_refused(server.at(UNLISTED))?;
    wait_for_event(&tenant, "Warning", "ApplyFailed")?;

    drop(occupation);
    rule.wait_until_ready()?;
    user.is_refused(server.at(UNLISTED))?;
    let healed = rule.status()?;
    assert!(healed["failures"].as_array().is_none_or(Vec::is_empty), "{healed}");
    wait_for_event(&tenant, "Normal", "Applied")
}

#[test]
fn the_retry_annotation_heals_a_refusal_before_the_next_retry_is_due() -> Result<()> {
    let _turn = cluster::exclusive();
    let (tenant, server) = (Tenant::new("retry")?, Server::outside()?);
    let (_object, user) = tenant.claim_uid(NODE)?;
    user.reaches(server.at(UNLISTED))?;
    let occupation = occupy_table()?;
    let rule = tenant.rule("listed");
    rule.apply(json!({"cidrs": LISTED}))?;
    let due = eventually(|| {
        let due = next_retry(&rule.status()?)?;
        ensure!(Timestamp::now().duration_until(due) > SignedDuration::from_secs(5), "the next retry is at {due}");
        Ok(due)
    })?;

    drop(occupation);
    rule.kubectl("annotate", &["postern.dev/retry=now"])?;
    rule.wait_until_ready()?;
    assert!(Timestamp::now() < due, "it healed only with the retry that was due at {due}");
    assert_eq!(rule.status()?["lastHandledRetry"], "now");
    user.is_refused(server.at(UNLISTED))
}
